from pathlib import Path

import pytest

from kalmand_client.files import FileError, ReadOptions, read

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public logs are not in ../shared/data")


@pytest.mark.parametrize(
    ("name", "readings", "tracks", "unusable", "t", "z"),
    [
        ("ais_solent/solent.csv", 8254, 84, 0, 1452603731.218, [50.7730133, -1.092935]),
        ("bus_liverpool/route14_outbound.csv", 1533, 8, 0, 1769442912, [53.447185, -2.91799]),
        ("classic/co2.csv", 2284, 1, 0, -371174400, [316.1]),
        ("classic/nile.csv", 100, 1, 0, 1871, [1120]),
        ("comma2k19/can_speed.csv", 4974, 1, 0, 46408.589503, [7.9743056]),
        ("comma2k19/gnss_qcom.csv", 30, 1, 0, 1533226490, [37.721107, -122.4723117]),
        ("comma2k19/gnss_ublox.csv", 579, 1, 0, 1533226488.299, [37.7209977, -122.4723053]),
        ("gpx/around-visnjan-with-car.gpx", 104, 1, 0, 1608272150, [45.2735189, 13.71421]),
        ("gpx/korita-zbevnica.gpx", 871 - 358, 2, 358, 1286098590, [45.4525956, 14.018194]),
        ("nmea/cold_start.log", 4, 1, 7, 1219479276, [52 + 12.982135 / 60, 6 + 53.101394 / 60]),
        # The last GGA has no RMC beside it.
        ("nmea/signalk_gps.log", 1202, 1, 0, 1396515251, [52 + 22.3215 / 60, 4 + 54.5778 / 60]),
        ("room/datatest.txt", 2665 * 6, 6, 0, 1422886740, [23.7]),
    ],
)
def test_reads_with_no_options(name, readings, tracks, unusable, t, z):
    recording = read(DATA / name)
    assert (len(recording), len(recording.track_ids), recording.unusable) == (readings, tracks, unusable)
    assert [recording.t[0], *recording.z[0]] == pytest.approx([t, *z], abs=1e-6, rel=0)


def test_the_danish_date_needs_its_order():
    path = DATA / "ais_danish/sample.csv"
    with pytest.raises(FileError, match="--date-order"):
        read(path)
    first = read(path, ReadOptions(date_order="dmy")).measurements()[0]
    assert first == {"track": "265177000", "t": 1518048000, "z": [57.602225, 11.644943]}
