"""The clinic's records and their rules: patients, assignments, care, accounts and exports."""
