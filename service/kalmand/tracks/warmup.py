"""Compiling kernels, or loading them from the cache, before they are needed."""

from kalmand.estimation.models import linear
from kalmand.estimation.native import compiler
from kalmand.tracks import profiles


def essentials() -> None:
    """What the built-in profiles need. Other kernels wait for the first config that uses them."""
    profiles.built_in()
    for function in compiler.ENTRY_POINTS:
        compiler.compiled(function)


def everything() -> None:
    essentials()
    compiler.address_of(linear.linearise)
