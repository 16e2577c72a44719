"""One table, saved in many ways, gives one result."""

import gzip
import io
import json
from datetime import datetime

import openpyxl
import pytest

from kalmand_client.files import FileError, read

T = 1710410400  # 2024-03-14T10:00:00Z
HEADER = "time,vessel,lat,lon\n"
ROWS = ["2024-03-14 10:00:00,Søren,52.5,-4.25\n", "2024-03-14 10:00:10,Café,53.125,4.5\n"]
CLEAN = HEADER + "".join(ROWS)
EXPECTED = [
    {"track": "Søren", "t": T, "z": [52.5, -4.25]},
    {"track": "Café", "t": T + 10, "z": [53.125, 4.5]},
]
RECORDS = [{"time": m["t"], "vessel": m["track"], "lat": m["z"][0], "lon": m["z"][1]} for m in EXPECTED]
FEATURES = [
    {
        "type": "Feature",
        "geometry": {"type": "Point", "coordinates": m["z"][::-1]},
        "properties": {"time": m["t"], "vessel": m["track"]},
    }
    for m in EXPECTED
]
CELLS = [list(RECORDS[0])] + [
    [datetime.fromisoformat(row[:19]), m["track"], *m["z"]] for row, m in zip(ROWS, EXPECTED, strict=True)
]


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "stray byte": b"Log \xff\n" + CLEAN.encode(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tsv": CLEAN.replace(",", "\t"),
    "spaced": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Harbour log, March\nDate,2024-03-15,,\n\n" + CLEAN,
    "empty rows": HEADER + ",,,\n" + ROWS[0] + "\n" + ROWS[1] + "\n",
    "trailing delimiter": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "row names": HEADER + f'"1",{ROWS[0]}"2",{ROWS[1]}',
    "unnamed index": f",{HEADER}0,{ROWS[0]}1,{ROWS[1]}",
    "newest first": HEADER + ROWS[1] + ROWS[0],
    "hemispheres": CLEAN.replace("52.5", "52°30'N").replace("-4.25", "4.25 W"),
    "longitude to 360": CLEAN.replace("-4.25", "355.75"),
    "gzip": gzip.compress(CLEAN.encode()),
    "json": json.dumps(RECORDS, indent=1),
    "json with a comment": "// log\n" + json.dumps(RECORDS, indent=1),
    "wrapped json": json.dumps({"count": 2, "data": RECORDS}, indent=1),
    "json columns": json.dumps({name: [record[name] for record in RECORDS] for name in RECORDS[0]}),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "geojson": json.dumps({"type": "FeatureCollection", "features": FEATURES}),
    "xlsx": workbook(notes=[["From the harbour"]], log=[["Title"], [], *CELLS]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_readings(load, form):
    recording = load(FORMS[form])
    assert recording.measurements() == EXPECTED
    assert (recording.geographic, recording.absolute_time, recording.unusable) == (True, True, 0)


def test_a_file_is_known_by_its_content(tmp_path):
    path = tmp_path / "log.json"
    path.write_bytes(FORMS["gzip"])
    assert read(path).measurements(1) == EXPECTED[1:]
    with pytest.raises(FileError, match="Cannot read"):
        read(tmp_path / "absent.csv")


def test_a_code_page_is_stated_and_can_be_given(load):
    assert any("cp1252" in choice for choice in load(FORMS["cp1252"]).choices)
    assert load("t,device,v\n1,Łódź,2\n".encode("cp1250"), encoding="cp1250").track_ids == ["Łódź"]


def test_two_sheets_of_data_need_a_choice(load):
    book = workbook(a=CELLS, b=[[], ["t", "v"], [1, 2.5], [2, 3.5]])
    with pytest.raises(FileError, match="--sheet"):
        load(book)
    recording = load(book, sheet="b")
    assert (recording.z.tolist(), recording.line.tolist()) == ([[2.5], [3.5]], [3, 4])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("t;v\n1;1.234,5\n2;1.234\n", [1234.5, 1234]),
        ('t,v\n1,"1,234.5"\n2,"1,234"\n', [1234.5, 1234]),
        ("t;v\n1;1 234,5\n2;−2,5e1\n", [1234.5, -25]),
        ("t,v\n1,(2.5)\n2,3.5-\n3,１．５\n", [-2.5, -3.5, 1.5]),
    ],
)
def test_numbers(load, text, values):
    assert load(text).z[:, 0].tolist() == values


@pytest.mark.parametrize(("cell", "mark", "value"), [("1,234", ",", 1.234), ("1.234", ",", 1234)])
def test_an_ambiguous_number_stops(load, cell, mark, value):
    with pytest.raises(FileError, match=f"Line 2: '{cell}'.*--decimal"):
        load(f"t;v\n1;{cell}\n")
    assert load(f"t;v\n1;{cell}\n", decimal=mark).z[0, 0] == value


def test_missing_values_are_steps_without_a_reading(load):
    recording = load("t,v\n1,NA\n2,\n3,4\n4,#N/A\n")
    assert [m["z"] for m in recording.measurements()] == [None, None, [4], None]
    assert recording.unusable == 0


def test_unusable_rows_are_counted_once_and_located(load):
    recording = load("t,lat,lon\n1,50,4\n\nsoon,x,4\n3,91,181\n4,50,4,9\nt,lat,lon\n5,50,\n6,50,4\n7,5")
    assert (recording.line.tolist(), recording.unusable) == ([2, 9], 6)
    assert recording.examples == [
        "line 4: 'soon' in 't' is not a time",
        "line 5: '91' in 'lat' is not a latitude",
        "line 6: 4 cells, where the header has 3",
        "line 7: the header is repeated",
        "line 8: no longitude",
    ]


def test_an_open_quote_cannot_swallow_rows(load):
    with pytest.raises(FileError, match="Line 2 opens a quote"):
        load('t,v,note\n1,2,"a\n2,3,b\n3,4,c\n')
    assert load('t,v,note\n1,2,"a\nb"\n2,3,c\n').line.tolist() == [2, 4]


def test_measurements_pass_through_whole(load):
    first = {
        "track": "a",
        "t": 1.0,
        "z": [1, None],
        "sensor": "radar",
        "R": [[1, 0], [0, 2]],
        "origin": [3, 4],
    }
    second = {"track": "b", "t": 2.0, "z": 7, "u": [1]}
    recording = load(f"{json.dumps(second)}\n{{broken\n{json.dumps(first)}\n")
    assert recording.measurements() == [first, second]
    assert recording.examples == ["line 2: '{broken' is not JSON"]


def test_a_long_json_list_with_a_late_field(load):
    records = [{"t": i, "a": i / 2, "pad": "x" * 200} | ({"b": 1} if i > 9000 else {}) for i in range(10_000)]
    recording = load(json.dumps(records))
    assert recording.z[::2, 0].tolist() == [i / 2 for i in range(10_000)]
    assert (recording.z[1::2] == 1).sum() == 999
