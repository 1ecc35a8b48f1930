"""The benchmarks. docs/lab.md says how to run them."""
