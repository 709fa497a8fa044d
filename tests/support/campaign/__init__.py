"""The fault campaign of docs/evidence/faults.md: short in tests/system, long in benchmarks."""
