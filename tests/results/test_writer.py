import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import ftrjax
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


def failing_on(monkeypatch, name, error):
    """Make the write of the file with this name fail."""
    write = Path.write_bytes

    def write_or_fail(path, data):
        if name in path.name:
            raise error
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", write_or_fail)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("name", ["first", "second", "run.json"])
def test_force_keeps_the_old_results_until_the_new_are_whole(tmp_path, monkeypatch, name, error):
    save(tmp_path, results(first=AWKWARD, old=AWKWARD))
    newer = results(first=AWKWARD[:2], second=AWKWARD)
    with monkeypatch.context() as patch, pytest.raises(type(error)):
        failing_on(patch, name, error)
        save(tmp_path, newer, force=True)
    kept = open_results(tmp_path)
    assert kept.tables == ("first", "old") and len(kept.first) == len(kept.old) == len(AWKWARD)

    save(tmp_path, newer, force=True)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["first", "run", "second"]
    assert len(open_results(tmp_path).first) == 2


def test_a_run_killed_between_two_tables_is_known_as_cut_short(tmp_path, monkeypatch):
    cleared = results("clear", awards=AWKWARD, constraints=AWKWARD)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        failing_on(patch, "constraints", SystemExit())
        save(tmp_path, cleared)
    for attempt in (lambda: open_results(tmp_path), lambda: save(tmp_path, cleared)):
        with pytest.raises(InputError, match="unfinished|cut short|not finish"):
            attempt()
    save(tmp_path, cleared, force=True)
    assert open_results(tmp_path).tables == ("awards", "constraints")


def test_a_long_run_that_replaces_results_can_be_resumed(tmp_path):
    save(tmp_path, results(old=AWKWARD))
    run = results(capacity=0.5).run

    def add(writer, stop):
        part = {"rows": lambda: pa.table({"scenario": [stop - 1]})}
        writer.add(stop, writer.begin_parts()(part, header=stop == 1), {})

    with pytest.raises(KeyboardInterrupt), Writer(run, ["rows"], tmp_path, force=True) as writer:
        add(writer, 1)
        raise KeyboardInterrupt
    assert open_results(tmp_path).tables == ("old",)
    with Writer(run, ["rows"], tmp_path, resume=True) as writer:
        assert writer.done == 1
        add(writer, 2)
        writer.finish({})
    assert open_results(tmp_path).rows.scenario.tolist() == [0, 1]
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["rows", "run"]


@pytest.mark.parametrize("held", ["out", "out/awards.csv", "link.csv"])
def test_force_never_replaces_an_input(tmp_path, monkeypatch, held):
    monkeypatch.chdir(tmp_path)
    bids = pd.DataFrame({"source": [1], "sink": [2], "type": "obligation", "mw": 1, "bid": 1})
    ftrjax.clear("eight-bus", bids, out="out", format="csv")
    Path("link.csv").symlink_to("out/awards.csv")
    before = Path("out/awards.csv").read_bytes()
    with pytest.raises(InputError, match="is an input of this run"):
        ftrjax.clear("eight-bus", bids.assign(mw=2), holdings=held, out="out", force=True)
    assert Path("out/awards.csv").read_bytes() == before
