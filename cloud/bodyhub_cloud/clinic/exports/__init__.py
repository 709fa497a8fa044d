"""A patient's data in forms that leave the application: CSV, FHIR and the full archive."""
