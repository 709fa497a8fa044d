"""The production stack under load. docs/performance.md explains it, and holds the results."""
