"""The production stack under load. docs/evidence/performance.md has its method and results."""
