"""Compiling kernels before they are needed. Otherwise each is compiled at its first use."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from kalmand.estimation import (
    altitude,
    assembly,
    batch,
    multilateration,
    pins,
    review,  # noqa: F401 (for its entry points)
)
from kalmand.estimation.expressions import evaluator
from kalmand.estimation.filters import FILTERS, OWN_FILTERS
from kalmand.estimation.models import biased, flow, linear, recurrence, turn
from kalmand.estimation.native import compiler, loader
from kalmand.estimation.plan import Kernels

_SHARED: tuple[Any, ...] = (
    *(linear.linearise, evaluator.run, turn.linearise, turn.propagate),
    *(recurrence.linearise, recurrence.propagate, flow.linearise, flow.propagate),
    *(biased.linearise, biased.propagate, altitude.screen, multilateration.gather),
    *(pins.fold, pins.refine, pins.let_go, *assembly.SIZED.values()),
    *filter(None, Kernels()),
)


Step = Callable[[], object]


@contextlib.contextmanager
def of_a_config() -> Iterator[None]:
    """Compile on two cores those that are named meanwhile, and the one that takes readings in."""
    with loader.together():
        yield
        compiler.prepare(batch.ingest)


def entry_points() -> list[Step]:
    """What compiles those of every module of this package that has been imported."""
    own = (it for it in compiler.ENTRY_POINTS if it.__module__.startswith("kalmand."))
    return [partial(compiler.compiled, function) for function in own]


def of_every_filter() -> list[Step]:
    """And of every model."""
    own = [kind.kernels() for kind in FILTERS] + [kind.kernels() for kind in OWN_FILTERS]
    return [partial(compiler.address_of, it) for it in dict.fromkeys(itertools.chain(_SHARED, *own))]
