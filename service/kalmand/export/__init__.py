"""Estimates in the formats that other programs read: arrays in, bytes out."""

from kalmand.export.steps import Estimates, Layout, Readings, Steps, Writer

__all__ = ["Estimates", "Layout", "Readings", "Steps", "Writer"]
