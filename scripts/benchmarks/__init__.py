"""The benchmarks. docs/validation.md gives their method."""
