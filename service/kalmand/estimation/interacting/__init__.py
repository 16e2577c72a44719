"""The kernels of the IMM filter."""
