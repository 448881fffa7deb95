"""Damaged files never end in a traceback, and the order and numbers of a case change nothing."""

import gc
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ftrjax
from ftrjax.commands.init.function import init
from ftrjax.io.books.on_grid import read_auction
from ftrjax.io.cases.matlab import read_fields
from ftrjax.io.cases.sources import DATA_FOLDER
from ftrjax.io.forecasts import read_forecast
from ftrjax.io.observed import read_observed
from ftrjax.io.studies import read_study
from tests.io.samples import DATA, grid_of, tables_of, write
from tests.io.settling import read_awards

EIGHT = read_study("eight-bus")
BOOK = (
    b"bidder,source,sink,type,mw,bid,side,period\nA,1,2,option,5,1.5,buy,MAR\nB,3,4,OBL,2,-1,,MAR\n"
)
FRAGMENTS = [
    *(bytes([byte]) for byte in b"\x00\xff\xe9\n\r\t ,;.'\"[](){}%=-:01"),
    *b"NaN Inf 1e308 1e-320 99999999999999999999 ... end \xef\xbb\xbf \xff\xfe true".split(),
    b"",
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 4000), st.sampled_from([0, 0, 1, 1, 3, 20, 5000]), st.sampled_from(FRAGMENTS)
    ),
    min_size=1,
    max_size=3,
)


@pytest.fixture(scope="module", autouse=True)
def earlier_objects_frozen():
    """Hypothesis starts by searching every object, and earlier tests leave millions of JAX's."""
    gc.freeze()
    yield
    gc.unfreeze()


def with_loads(path):
    return read_study("eight-bus", loads=path)


def stored(method):
    buffer = io.BytesIO()
    if method == "to_excel":
        pytest.importorskip("openpyxl")
    getattr(pd.read_csv(DATA / "loads" / "by_bus_long.csv"), method)(buffer)
    return buffer.getvalue()


def sample(path):
    return lambda: (DATA / path).read_bytes()


KINDS = {
    "statements.m": (sample("cases/code_after_tables.m"), read_study),
    "piecewise.m": (sample("cases/piecewise.m"), read_study),
    "study.toml": (lambda: init("eight-bus").encode(), read_study),
    "wide.csv": (sample("loads/by_bus_spreadsheet.csv"), with_loads),
    "long.csv": (sample("loads/by_bus_long.csv"), with_loads),
    "loads.parquet": (lambda: stored("to_parquet"), with_loads),
    "loads.xlsx": (lambda: stored("to_excel"), with_loads),
    "forecast.csv": (sample("expected/eight_bus_forecast.csv"), read_forecast),
    "bids.csv": (lambda: BOOK, lambda path: read_auction(path, None, EIGHT)),
    "held.csv": (lambda: BOOK, lambda path: read_awards(path, EIGHT)),
    "observed.csv": (lambda: b"scenario,state,path,price\n0,option,L1,2.5\n", read_observed),
}


@pytest.mark.filterwarnings("ignore::ftrjax.InputWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", KINDS)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, name):
    make, read = KINDS[name]
    whole = make()
    read(write(tmp_path, name, whole))

    @settings(max_examples=100, derandomize=True, deadline=None, database=None)
    @given(EDITS)
    def check(edits):
        data = whole
        for place, length, fragment in edits:
            place %= len(data) + 1
            data = data[:place] + fragment + data[place + length :]
        try:
            read(write(tmp_path, name, data))
        except ftrjax.InputError as error:
            assert str(tmp_path) in str(error)

    check()


def shuffled(tables, seed):
    """The case with new bus numbers, slack and row orders, and each new row's old index."""
    rng = np.random.default_rng(seed)
    order = {key: rng.permutation(len(tables[key])) for key in ("bus", "gen", "branch")}
    new = tables | {key: tables[key][rows] for key, rows in order.items()}
    new["gencost"] = tables["gencost"][order["gen"]]
    numbers = rng.choice(10**6, int(tables["bus"][:, 0].max()) + 1, replace=False) + 1
    for key, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        new[key][:, columns] = numbers[new[key][:, columns].astype(int)]
    new["bus"][:, 1] = rng.permutation(new["bus"][:, 1])
    return new, order


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["islands", "zero_reactance", "phase_shift", "angle_limit"]),
    st.integers(0, 2**32),
)
def test_reordering_and_renumbering_only_permute_the_grid(name, seed):
    tables, order = shuffled(tables_of(name), seed)
    before, after = grid_of(tables_of(name)), grid_of(tables)
    expected = before.shift_factors[np.ix_(order["branch"], order["bus"])]
    assert after.shift_factors == pytest.approx(expected, abs=1e-12)
    assert after.flow_offset == pytest.approx(before.flow_offset[order["branch"]], abs=1e-10)
    assert np.array_equal(after.flow_max, before.flow_max[order["branch"]])
    assert np.array_equal(order["bus"][after.unit_bus], before.unit_bus[order["gen"]])


@pytest.mark.slow
def test_reordering_and_renumbering_change_no_result():
    tables = read_fields((DATA_FOLDER / "eight_bus.m").read_text(), "eight_bus.m")
    loads = tables["bus"][:, 2] * np.random.default_rng(0).uniform(0.9, 1.1, (8, 8))

    def solve(case, order):
        """The results by the original rows' names."""
        table = pd.DataFrame(
            loads[:, order["bus"]], columns=[f"bus {n:.0f}" for n in case["bus"][:, 0]]
        )
        lines = np.argsort(order["branch"])
        study = {
            "case": case,
            "paths": [{"name": f"L{k}", "line": lines[k - 1] + 1} for k in (1, 2, 8, 10, 11)],
            "players": [
                {"name": f"G{g}", "generators": [k]} for k, g in enumerate(order["gen"], 1)
            ],
        }
        results = ftrjax.solve(study, loads=table)
        lmp = results.buses.lmp.to_numpy().reshape(8, 8)[:, np.argsort(order["bus"])]
        return lmp, results.bids.set_index(["scenario", "state", "player", "path"]).sort_index()

    lmp, bids = solve(tables, {key: np.arange(len(table)) for key, table in tables.items()})
    assert len(bids) > 100
    for seed in range(4):
        other_lmp, other_bids = solve(*shuffled(tables, seed))
        assert other_lmp == pytest.approx(lmp, abs=1e-7)
        pd.testing.assert_frame_equal(other_bids, bids, atol=1e-6, rtol=1e-7)
