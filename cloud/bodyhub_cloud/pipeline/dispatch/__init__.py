"""Turns pending spans into Celery tasks."""
