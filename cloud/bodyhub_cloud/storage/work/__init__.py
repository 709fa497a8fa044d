"""The work that is still to do."""
