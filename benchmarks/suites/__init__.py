"""One benchmark a module. Each has a docstring and `run(options) -> rich.table.Table`."""
