"""How a table came, so that its estimates can go back alike."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: The microseconds of a time that is not known. NumPy reads this number as NaT.
NO_TIME = int(np.iinfo(np.int64).min)


@dataclass(frozen=True)
class Form:
    """`Form()` is plain seconds, from no library in particular."""

    #: The times were datetimes, dates or text.
    dated: bool = False
    #: The times were timedeltas.
    elapsed: bool = False
    #: There were no times, so the rows were numbered.
    counted: bool = False
    #: None for naive datetimes.
    zone: tzinfo | str | None = None
    #: The library of the input, such as "pandas" or "polars".
    backend: str | None = None
    time_name: str = "t"
    track_name: str = "track"

    def times(self, microseconds: ArrayLike) -> NDArray[Any]:
        """Seconds, or else datetime64[us] in UTC or timedelta64[us] if that is what came in."""
        whole = np.asarray(microseconds, dtype=np.int64)
        if self.dated or self.elapsed:
            return whole.astype("datetime64[us]" if self.dated else "timedelta64[us]")
        return np.where(whole == NO_TIME, np.nan, whole / 1e6)
