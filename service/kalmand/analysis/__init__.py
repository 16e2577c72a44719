"""Judging a config by its matrices, and a track by its innovations."""

from kalmand.analysis.structure import warnings

__all__ = ["warnings"]
