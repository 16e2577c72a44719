"""The work of `kalmand replay`, apart from its options so that other commands start without importing it."""

from kalmand.cli.replaying.job import Job, ReplayError
from kalmand.cli.replaying.session import run

__all__ = ["Job", "ReplayError", "run"]
