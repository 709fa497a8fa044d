"""Recordings that are added to a patient's log from files."""
