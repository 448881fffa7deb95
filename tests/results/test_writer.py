import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from ftrjax import InputError, InputWarning, Results, open_results
from ftrjax.results.folder import write_whole
from ftrjax.results.record import describe_run
from ftrjax.results.writer import Writer
from tests.results.samples import save

FORMAT_1 = Path(__file__).parents[1] / "data" / "results-format-1"
AWKWARD = pd.DataFrame(
    {
        "name": ["=1+1", "NA", "", "007", 'a,"b"\nc', "'@x", "北"],
        "number": [0.1 + 0.2, np.nan, 1 / 3, np.inf, 2.0, 1e-300, -5e15],
        "flag": [True, False] * 3 + [True],
        "count": range(7),
    }
)


def results(command="solve", capacity=1.0, **tables):
    return Results(tables, describe_run(command, {"capacity": capacity}, {"case": "abc"}))


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_tables_come_back_exactly(tmp_path, format):
    save(tmp_path, results(full=AWKWARD, empty=AWKWARD[:0]), format)
    opened = open_results(tmp_path)
    assert_frame_equal(opened.full, AWKWARD, check_exact=True)
    assert_frame_equal(opened.empty, AWKWARD[:0])
    assert opened.run["format_version"] == 1
    assert opened.run["versions"]["numpy"] == np.__version__


def test_csv_holds_no_formula(tmp_path):
    save(tmp_path, results(full=AWKWARD), "csv")
    assert pd.read_csv(tmp_path / "full.csv").name[0] == "'=1+1"


def test_force_replaces_our_files_and_no_others(tmp_path):
    save(tmp_path, results(old=AWKWARD))
    (tmp_path / "bids.csv").write_text("the user's own")
    with pytest.raises(InputError, match="--force"):
        save(tmp_path, results(new=AWKWARD))
    with Writer({}, ["new"], tmp_path, force=True):
        assert open_results(tmp_path).tables == ("old",)  # claiming alone removes nothing
    save(tmp_path, results(new=AWKWARD), "csv", force=True)
    assert {path.name for path in tmp_path.iterdir()} == {"bids.csv", "new.csv", "run.json"}


def test_a_users_file_in_the_way_is_not_overwritten(tmp_path):
    (tmp_path / "bids.csv").write_text("the user's own")
    with pytest.raises(InputError, match=r"bids\.csv"):
        save(tmp_path, results(bids=AWKWARD), "csv")
    with pytest.raises(InputError, match="not a folder"):
        save(tmp_path / "bids.csv" / "out", results(bids=AWKWARD), force=True)


def test_a_table_joins_a_solve_of_the_same_study_only(tmp_path):
    save(tmp_path, results(bids=AWKWARD), "csv")
    other = results("sensitivity", capacity=0.5, sensitivity=AWKWARD)
    with pytest.raises(InputError, match=r"study\.capacity \(1\.0 there, 0\.5 here"):
        save(tmp_path, other, beside=True)
    same = results("sensitivity", sensitivity=AWKWARD)
    save(tmp_path, same, beside=True)
    with pytest.raises(InputError, match="--force"):
        save(tmp_path, same, beside=True)
    save(tmp_path, same, beside=True, force=True)
    opened = open_results(tmp_path)
    assert (opened.run["command"], opened.tables) == ("solve", ("bids", "sensitivity"))
    assert_frame_equal(opened.sensitivity, opened.bids)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"complete": False}, "--resume"),
        ({"tables": {"../outside": {}}}, "damaged"),
        ({"tables": 3}, "damaged"),
    ],
)
def test_an_unusable_record_is_explained(tmp_path, change, message):
    save(tmp_path, results(full=AWKWARD))
    record = tmp_path / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    with pytest.raises(InputError, match=message):
        open_results(tmp_path)


def test_a_damaged_table_is_named(tmp_path):
    save(tmp_path, results(full=AWKWARD))
    (tmp_path / "full.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"full\.parquet"):
        open_results(tmp_path)["full"]


def test_a_csv_sample_is_small_and_spans_the_table(tmp_path):
    table = pd.DataFrame({"scenario": range(100_000, 300_000), "price": 0.5})
    save(tmp_path, results(prices=table), "csv")
    sample = open_results(tmp_path).sample("prices", ["scenario"], rows=5000).scenario
    assert 4000 < len(sample) < 6000
    assert sample.is_unique and sample.isin(table.scenario).all()
    assert sample.mean() == pytest.approx(table.scenario.mean(), rel=0.02)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_disk(path, data):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    write_whole(tmp_path / "file", b"old")
    monkeypatch.setattr(Path, "write_bytes", fill_disk)
    with pytest.raises(OSError, match="No space"):
        write_whole(tmp_path / "file", b"new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_a_folder_of_format_1_still_opens(format):
    opened = open_results(FORMAT_1 / format)
    assert opened.run["format_version"] == 1
    assert opened.scenarios.status.tolist() == ["ok", "ok"]
    for name in opened:
        assert list(opened[name]) == list(opened.run["tables"][name])
    sold = opened.bids.groupby(["scenario", "state", "path"]).award_mw.sum()
    stated = opened.prices.set_index(["scenario", "state", "path"]).sold_mw
    np.testing.assert_allclose(sold, stated[sold.index])


def test_a_slow_command_keeps_others_out_and_deletes_nothing_that_came_meanwhile(tmp_path):
    slow = results("sensitivity", sensitivity=AWKWARD)
    save(tmp_path / "other", results("dispatch", buses=AWKWARD))
    with Writer(slow.run, slow.tables, tmp_path / "out", beside=True) as writer:
        with pytest.raises(InputError, match="another run is writing"):
            save(tmp_path / "out", results("dispatch", buses=AWKWARD))
        for path in (tmp_path / "other").iterdir():  # a copy takes no lock
            path.rename(tmp_path / "out" / path.name)
        with pytest.raises(InputError, match="already holds results"):
            writer.write(slow)
    assert open_results(tmp_path / "out").buses.shape == AWKWARD.shape


def test_a_run_that_writes_nothing_leaves_no_folder(tmp_path):
    with Writer({}, ["bids"], tmp_path / "out"):
        assert (tmp_path / "out").is_dir()
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("option", [{"format": "csv"}, {"force": True}])
def test_options_of_a_folder_need_one(option):
    with pytest.warns(InputWarning, match="no effect without --out"):
        Writer({}, (), **option)
