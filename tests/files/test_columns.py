import pytest

from kalmand_client.files import FileError


@pytest.mark.parametrize(
    "header",
    [
        "LON,MMSI,BaseDateTime,LAT",
        "location-long,individual-local-identifier,timestamp,location-lat",
        "Longitude (deg),Vehicle ID,TIME,Latitude (deg)",
        "gps_lng,device,time_s,gps_lat",
    ],
)
def test_usual_names(load, header):
    assert load(f"{header}\n4,7,1,52\n").measurements() == [{"track": "7", "t": 1, "z": [52, 4]}]


def test_accuracy_becomes_a_variance(load):
    text = "t,lat,lon,accuracy\n1,52,4,3\n2,52,4,\n3,52,4,-1\n"
    assert [m.get("R") for m in load(text).measurements()] == [9, None, None]
    assert load(text, accuracy="none").R is None
    assert load("t,lat,lon,hAcc_mm\n1,52,4,2000\n").R.tolist() == [4]
    assert load("t,level,sigma\n1,5,0.5\n").measurements() == [
        {"track": "level", "t": 1, "z": [5], "R": 0.25}
    ]


def test_a_row_number_is_neither_object_nor_value(load):
    assert load("id,t,v\n1,1,5\n2,2,6\n3,3,7\n").track_ids == ["v"]
    assert load("id,t,v\n1,1,5\n2,1,6\n1,2,7\n").track_ids == ["1", "2"]


def test_value_columns_are_tracks_of_their_own(load):
    recording = load("t,device,a,b\n1,d,2,3\n2,d,oops,5\n")
    assert [(m["track"], m["z"]) for m in recording.measurements()] == [
        ("d:a", [2]),
        ("d:b", [3]),
        ("d:b", [5]),
    ]
    assert recording.unusable == 1


def test_x_and_y_are_one_vector(load):
    assert load("y,t,x,speed\n,1,2,9\n4,2,3,9\n").measurements()[0] == {
        "track": "track",
        "t": 1,
        "z": [2, None],
    }


def test_options_override(load):
    text = "a,b,c,d,e,f\n1,2,3,4,ship,gps\n"
    recording = load(text, time="a", lat="c", lon="B", accuracy="4", track="e", sensor="f")
    assert recording.measurements() == [{"track": "ship", "t": 1, "z": [3, 2], "R": 16, "sensor": "gps"}]
    assert load("t,lat,lon,speed\n1,2,3,4\n", values=["speed"]).z.tolist() == [[4]]
    assert load("1,2\n3,4\n", time="1", values=["2"]).z.tolist() == [[2], [4]]


def test_labels_become_distinct_valid_ids(load):
    ids = load("t,vessel,v\n1,M/S Anna,1\n2,M_S Anna,1\n").track_ids
    assert ids == ["M_S Anna~1", "M_S Anna"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,lat,east\n1,2,3\n", {}, "--lon"),
        ("t,start_lat,end_lat,lon\n1,2,3,4\n", {}, "--lat"),
        ("t,room,v\n1,hall,2\n1,attic,3\n2,hall,2\n2,attic,3\n", {}, "--track 'room'"),
        ("t,v\n1,2\n", {"values": ["w"]}, "--values names 'w'.*'t', 'v'"),
        ("t,v\n1,2\n", {"timezone": "Mars"}, "--timezone"),
        ("t,v\n1,2\n", {"encoding": "runes"}, "--encoding"),
    ],
)
def test_unclear_columns_name_their_option(load, text, options, message):
    with pytest.raises(FileError, match=message):
        load(text, **options)
