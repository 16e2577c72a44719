import pytest

from kalmand_client.files import FileError

T = 1710424800  # 2024-03-14T14:00:00Z


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-03-14T14:00:00Z", "2024-03-14T16:00:00+02:00", "2024-03-14 14:00:00 UTC", "2024/03/14 14:00"),
        *("14/03/2024 14:00", "3/14/2024 2:00:00 PM", "14.03.24 14:00", "14-Mar-2024 14:00"),
        *('"March 14, 2024 2:00 pm"', '"Thu, 14 Mar 2024 09:00:00 -0500"', "Thu Mar 14 14:00:00 2024"),
        *("20240314140000", "20240314T140000Z", T, T * 10**3, T * 10**6, T * 10**9),
    ],
)
def test_one_column(load, cell):
    recording = load(f"timestamp,v\n{cell},1\n")
    assert (recording.t.tolist(), recording.absolute_time) == ([T], True)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date,Time", "14/03/2024,14:00:00"),
        ("time,date", "2:00 PM,2024-03-14"),
        ("date,time", "20240314,140000"),
        ("date,hour", "2024-03-14,14"),
        ("year,month,day,hour", "2024,3,14,14"),
        ("recorded", "2024-03-14 14:00"),
        ("t_boot_s,utc_ms", f"46408.5,{T}000.0"),
        ("date", "45365.583333333"),
    ],
)
def test_several_or_unusual_columns(load, header, cells):
    assert load(f"{header},lat,lon\n{cells},1,2\n").t.tolist() == [T]


def test_relative_times(load):
    assert load("time (ms),v\n1500,1\n").t.tolist() == [1.5]
    assert load("t,v\n2,1\n", time_unit="min").t.tolist() == [120]
    assert load("time,v\n23:59:59,1\n00:00:01,2\n00:00:02,3\n").t.tolist() == [86399, 86401, 86402]
    assert load("v\n5\n6\n").t.tolist() == [0, 1]


def test_sorting_is_stable(load):
    assert load("t,v\n3,1\n1,2\n3,3\n2,4\n").z[:, 0].tolist() == [2, 4, 1, 3]


def test_date_order(load):
    text = "date,v\n08/02/2018,1\n"
    with pytest.raises(FileError, match=r"Line 2: '08/02/2018'.*--date-order dmy"):
        load(text)
    assert load(text, date_order="dmy").t[0] == 1518048000
    assert load(text, date_order="mdy").t[0] == 1533168000
    assert load(text + "08/02/2018,1\n" * 5000 + "13/02/2018,1\n").t[0] == 1518048000


@pytest.mark.parametrize(
    ("text", "option"),
    [
        ("date,v\n13/02/2018,1\n02/14/2018,1\n", "--date-order"),
        ("time,v\n2024-03-14 14:00 IST,1\n", "--timezone"),
        ("time,v\n50000000000,1\n", "--time-unit"),
        ("timestamp,v\n45365.5,1\n", "--time-unit"),
        ("a,b\n1,2\n", "--time"),
    ],
)
def test_unclear_times_name_their_option(load, text, option):
    with pytest.raises(FileError, match=option):
        load(text)


def test_zones_and_changes_of_clocks(load):
    assert load("time,v\n2024-03-14 15:00,1\n", timezone="+01:00").t[0] == T
    autumn = "".join(
        f"2024-10-27 {clock},1\n" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")
    )
    assert load("time,v\n" + autumn, timezone="Europe/Oslo").t.tolist() == [
        1729985400 + 1800 * i for i in range(6)
    ]
    assert load("time,v\n2024-03-31 01:30,1\n2024-03-31 02:30,1\n", timezone="Europe/Oslo").unusable == 1
