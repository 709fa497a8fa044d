"""The dispatcher, and the Celery workers that turn pending spans into the activity log."""
