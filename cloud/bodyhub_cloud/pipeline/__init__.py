"""From a message or a file to the activity log."""
