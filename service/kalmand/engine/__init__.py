"""Keeping many tracks alive: commits, checkpoints, timeouts, subscribers and backpressure."""
