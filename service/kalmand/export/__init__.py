"""Estimates in the formats that other programs read: arrays in, bytes out."""

from kalmand.export.csv import CsvWriter
from kalmand.export.geojson import GeoJsonWriter
from kalmand.export.gpx import GpxWriter
from kalmand.export.steps import Estimates, Layout, Readings, Steps, Writer

WRITERS: dict[str, type[Writer]] = {"csv": CsvWriter, "geojson": GeoJsonWriter, "gpx": GpxWriter}

__all__ = ["WRITERS", "Estimates", "Layout", "Readings", "Steps", "Writer"]
