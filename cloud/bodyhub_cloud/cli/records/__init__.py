"""Commands that change a clinic's records."""
