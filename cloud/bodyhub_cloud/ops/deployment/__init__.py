"""Setting a deployment up, and checking it."""
