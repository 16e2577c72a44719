"""Speed and memory, as ratios within one run. `python -m benchmarks --help` lists what there is."""
