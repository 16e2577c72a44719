"""One tracked object."""

from kalmand.config.compiled import CompiledConfig
from kalmand.estimation.buffer import UNLIMITED, Buffer, Outcome
from kalmand.estimation.readings import Readings
from kalmand.estimation.reports import ACK
from kalmand.estimation.views import Block, Entries


class Track:
    __slots__ = ("buffer", "compiled", "pending", "stored")

    def __init__(self, compiled: CompiledConfig, buffer: Buffer | None = None) -> None:
        self.compiled, self.buffer = compiled, buffer or Buffer(compiled.estimator)
        self.stored = self.buffer.archived
        """How many of its entries lie elsewhere, or have been let go."""
        self.pending: list[Block] = []
        """Those that follow them and have left the buffer."""

    def feed(self, readings: Readings, detail: int = ACK, step_limit: int = UNLIMITED) -> Outcome:
        """Take readings in order. If a kernel raised an exception on one, raise it after the last."""
        outcome = self.buffer.feed(readings, detail, step_limit)
        self.pending += outcome.blocks()
        return outcome.checked()

    def let_go(self) -> None:
        """Drop pending entries that are past the config's retention, for a track that has no store."""
        if (retention := self.compiled.config.retention) is None:
            return
        while self.pending:
            oldest = Entries.of(self.compiled.layout, self.pending[0])
            if oldest.t[-1] >= self.buffer.newest - retention * 1e6:
                return
            self.stored += len(oldest)
            del self.pending[0]
