import numpy as np
import pandas as pd
import pytest

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.cases.sources import read_case
from ftrjax.io.loads import read_loads
from tests.io.samples import DATA, tables_of, write

EIGHT = read_case("eight-bus")
THREE = [
    [0, 15, 11, 15, 0, 15, 0, 15],
    [0, 14.5, 10.25, 15.5, 0, 14, 0, 15.25],
    [0, 15.75, 11.5, 14.25, 0, 16, 0, 14.5],
]


@pytest.fixture
def read(tmp_path):
    """Reads text as loads for buses 1 to 4, with 0, 40, 150 and 60 MW, in areas 1, 1, 7 and 7."""
    tables = tables_of()
    tables["bus"][2:, 6] = 7
    case = read_case(tables)
    return lambda text, **options: read_loads(write(tmp_path, "loads.csv", text), case, **options)


@pytest.mark.parametrize(
    ("name", "label"),
    [("by_bus", ""), ("by_bus_spreadsheet", "02.03.2026"), ("by_bus_long", "3/2/2026 1:00:00 AM")],
)
def test_sample_tables(name, label):
    loads, labels, *_ = read_loads(DATA / "loads" / f"{name}.csv", EIGHT)
    assert loads.tolist() == THREE and labels[1] == label


def test_profile_keeps_repeated_hours():
    loads, labels, *_ = read_loads(DATA / "loads" / "hour_ending.csv", EIGHT, profile="system")
    assert loads.sum(axis=1) == pytest.approx([60.525, 59.013, 65.100, 71.000], abs=1e-3)
    assert [label[11:] for label in labels] == ["02:00", "02:00 DST", "23:00", "24:00"]


def test_sample_refusals():
    with pytest.raises(InputError, match=r"NORTH, SOUTH, SYSTEM.*--profile"):
        read_loads(DATA / "loads" / "hour_ending.csv", EIGHT)
    with pytest.raises(InputError, match="row 3, column '3'"):
        read_loads(DATA / "loads" / "by_bus_gap.csv", EIGHT)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("3\n-5\n", {}, [[0, 40, -5, 60]]),
        ("Year,Month,Day,Period,1,7\n2020,1,1,1,20,420\n", {}, [[0, 20, 300, 120]]),
        ("Area 1 (MW)\n20\n", {}, [[0, 20, 150, 60]]),
        ("1\n20\n", {"by": "bus"}, [[20, 40, 150, 60]]),
        ("Loads\n\ntotal\n125\n62,5\n", {}, [[0, 20, 75, 30], [0, 10, 37.5, 15]]),
        ("hour,ERCOT\n24:00,500\n", {"by": "total"}, [[0, 80, 300, 120]]),
        ("Exported,2026\ndate,total\n2026-01-01,125\n", {}, [[0, 20, 75, 30]]),
        ("case,total\nlow,125\n", {}, [[0, 20, 75, 30]]),
        ("Point,MW\nBus 2,1\nBus 3,2\n", {}, [[0, 1, 2, 60]]),
        ("hour,bus,mw\n2,2,1\n2,2,3\n2,3,2\n2,3,4\n", {}, [[0, 1, 2, 60], [0, 3, 4, 60]]),
        ("hour,area,load\n1,7,105\n", {}, [[0, 40, 75, 30]]),
        (
            "hour,Weather zone,MW\n1,N,5\n1,S,9\n2,N,10\n2,S,1\n",
            {"profile": "N"},
            [[0, 20, 75, 30], [0, 40, 150, 60]],
        ),
    ],
)
def test_layouts(read, text, options, expected):
    assert read(text, **options)[0] == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n20\n", "may be buses or areas"),
        ("2,9\n1,1\n", "has no bus 9"),
        ("2,Bus 2\n1,1\n", "bus 2 is given twice"),
        ("date,total (kW)\n2026-01-01,5\n", "are none of them"),
        ("hour,bus,kw\n1,2,5\n", "no column 'mw'"),
        ("hour,bus,mw\n1,2,5\n1,3,5\n2,2,5\n", "row 4: the scenario '2' .* no row for '3'"),
        ("hour,bus,mw\n1,2,5\n1,3,5\n1,2,5\n", "row 4, column 'bus'.*earlier row"),
        ("hour,Weather zone,MW\n1,N,5\n1,S,9\n2,N,10\n2,S,1\n", "The table has: N, S"),
        ("date,2\n2026-01-01,5\nTotal,5\n", "marks a summary"),
        ("date,2\nJan 1 2026,5\nTotal,5\n", "marks a summary"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_total_beside_the_buses_is_left_out_with_a_warning(read):
    with pytest.warns(InputWarning, match="'Total' is left out"):
        assert read("2,3,Total\n1,2,3\n")[0].tolist() == [[0, 1, 2, 60]]


def test_a_frame_indexed_by_time():
    frame = pd.DataFrame({2: [1.0, 2.0]}, index=pd.date_range("2026-03-01", periods=2, freq="h"))
    loads, labels, sha256, _ = read_loads(frame, EIGHT)
    assert loads[:, 1].tolist() == [1, 2] and labels[1] == "2026-03-01 01:00:00"
    assert sha256 == read_loads(frame.copy(), EIGHT)[2] != read_loads(frame * 2, EIGHT)[2]


@pytest.mark.parametrize("text", [",2,3\nBus 3,150,140\nBus 4,60,50", "bus,2,3\n3,150,140"])
def test_hours_across_the_top_are_not_taken_for_buses(read, text):
    with pytest.raises(InputError, match="Transpose it"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,bus,lmp\n1:00,2,30\n1:00,3,40", "'lmp' is taken as loads in MW"),
        ("hour,total\n1,0.8\n2,0.9", "peak at 0.9 MW.*--profile"),
        ("name,2,3\nlow,10,11\nhigh,12,13\nTotal,22,24", "row 4.*one more scenario"),
        ("time,2,3\n1:00,10,11\n2:00,12,13\n,22,24", "row 4.*may be a total row"),
    ],
)
def test_doubtful_tables_draw_a_warning(read, text, message):
    with pytest.warns(InputWarning, match=message):
        read(text)


def test_blank_hours_are_skipped_on_request_and_counted(read):
    blank = DATA / "loads" / "blank_hour.csv"
    with pytest.raises(InputError, match="row 3.*--skip-blank"):
        read_loads(blank, EIGHT, profile="Current demand")
    with pytest.warns(InputWarning, match="skipped 1 blank hour of 3: 02:00"):
        found = read_loads(blank, EIGHT, profile="Current demand", skip_blank=True)
    assert found.labels == ("01:00", "03:00") and found.timeline.is_complete.sum() == 2
    assert found.values.sum(axis=1) == pytest.approx([71, 71 * 48 / 51])
    with pytest.warns(InputWarning, match="skipped 2 blank hours of 3"):
        found = read("hour,bus,mw\n1,2,5\n1,3,N/A\n2,2,6\n3,2,7\n3,3,8\n", skip_blank=True)
    assert found.values.tolist() == [[0, 7, 8, 60]]


@pytest.mark.parametrize(
    "zone", ["Dayton", "DAYTONA_BEACH", "Yearwood", "Times Square", "Weeks Bay"]
)
def test_a_zone_is_no_time_column(read, zone):
    text = (DATA / "loads" / "zone_named_like_a_day.csv").read_text().replace("Dayton", zone)
    assert read(text, profile="Akron").labels == ("2026-01-01 00:00", "2026-01-01 01:00")


@pytest.mark.parametrize("heading", ["Hour Ending", "hour_of_day", "OperDay", "Time (UTC)", "HE"])
def test_headings_of_times(read, heading):
    assert read(f"{heading},total\n7,125\n").labels == ("7",)


def test_a_long_files_zones_add_up_or_go_to_their_areas(read):
    zones = DATA / "loads" / "zones_long.csv"
    assert read_loads(zones, EIGHT, profile="total").values.sum(axis=1) == pytest.approx([35.5, 71])
    text = zones.read_text()
    assert read(text, zones={"north": 1, "SOUTH": 7}).values[1] == pytest.approx(
        [0, 35, 65 * 5 / 7, 65 * 2 / 7]
    )
    assert read(text, zones={"NORTH": 1, "SOUTH": 1}).values[:, 1].tolist() == [50, 100]
    with pytest.raises(InputError, match="none of them: SOUTH"):
        read(text, zones={"NORTH": 1})
    with pytest.raises(InputError, match="no loads for EAST"):
        read(text, zones={"NORTH": 1, "SOUTH": 7, "EAST": 1})
