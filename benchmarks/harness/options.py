"""What the command line tells every benchmark."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    seconds: float
    """How long each contender is timed on each case."""
    match: str
    """Only cases whose name holds this text are run."""
    scratch: Path
    """An empty folder on the disk under test, removed afterwards."""
