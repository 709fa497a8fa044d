"""Takes batches and health reports from the broker, commits them, and only then confirms."""
