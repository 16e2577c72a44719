"""The writers, by format."""

from kalmand.export.csv import CsvWriter
from kalmand.export.geojson import GeoJsonWriter
from kalmand.export.gpx import GpxWriter
from kalmand.export.steps import Writer

WRITERS: dict[str, type[Writer]] = {"csv": CsvWriter, "geojson": GeoJsonWriter, "gpx": GpxWriter}
