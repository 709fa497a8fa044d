"""The fault campaign of docs/faults.md: short in tests/system, long in benchmarks."""
