"""Arrays, series and frames to rows of readings, and estimates back to a frame.

pandas and Polars are reached through narwhals, so neither is needed, and neither is imported until a frame
is asked for.
"""

from kalmand_client.frames.form import Form
from kalmand_client.frames.reading import table_of
from kalmand_client.frames.table import Table
from kalmand_client.frames.times import microseconds_of
from kalmand_client.frames.writing import frame_of

__all__ = ["Form", "Table", "frame_of", "microseconds_of", "table_of"]
