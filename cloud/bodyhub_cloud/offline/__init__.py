"""From recordings to a profile, with no services."""
