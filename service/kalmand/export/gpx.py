"""GPX 1.1. It is written as text, since a library would hold an object for every point."""

from collections.abc import Iterator
from html import escape

import numpy as np

from kalmand.export.steps import Steps, Writer, timestamps


class GpxWriter(Writer):
    media_type = "application/gpx+xml"
    needs_geography = True

    def head(self) -> bytes:
        return (
            b'<?xml version="1.0" encoding="UTF-8"?>\n'
            b'<gpx version="1.1" creator="kalmand" xmlns="http://www.topografix.com/GPX/1/1">\n'
        )

    def tail(self) -> bytes:
        return b"</gpx>\n"

    def track(self, steps: Steps) -> Iterator[bytes]:
        yield f"<trk><name>{escape(steps.track, quote=False)}</name><trkseg>\n".encode()
        for part in steps.slices():
            # The schema wants decimals without an exponent, and longitudes below 180.
            positions = self.layout.positions(part).round(9)
            positions[:, 1] = np.where(positions[:, 1] >= 180, -180, positions[:, 1])
            point = '<trkpt lat="{:.9f}" lon="{:.9f}">' + "<ele>{:.3f}</ele>" * (positions.shape[1] > 2)
            columns = positions.T.tolist()
            if self.layout.dated:
                point += "<time>{}</time>"
                columns.append(timestamps(part.t))
            yield "".join(map((point + "</trkpt>\n").format, *columns)).encode()
        yield b"</trkseg></trk>\n"
