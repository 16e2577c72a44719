"""One benchmark a module. Each has a docstring and `run(options)`, which gives tables for rich to print."""
