"""What the benchmarks share: loads, server processes, light clients and reports."""
