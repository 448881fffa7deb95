"""The runner with a job that needs no grid: order, interruption and resuming."""

import errno
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from ftrjax import InputError, open_results
from ftrjax._jax.chunks import Rows
from ftrjax.results.record import describe_run
from ftrjax.results.writer import Writer
from ftrjax.scenarios.runner import Part, Runner

COUNT, SIZE = 53, 10
FORMATS = pytest.mark.parametrize("format", ["parquet", "csv"])


def run(out=None, format="parquet", seed=0, starts=None, progress=None, versions=None, **options):
    def kernel(scenario, rows):
        time.sleep(0.01 * (scenario[0] == 0))  # so that parts finish out of order
        if starts is not None:
            starts.append(scenario[0])
        return np.sqrt(rows)

    def reducer(k, rows, roots):
        totals = {"total": roots.sum(), "k_max": k.max(), "none_min": np.array([np.inf])}
        tables = {"roots": {"scenario": k, "root": roots}, "late": {"scenario": k[k > 30]}}
        return Part(totals, {name: lambda x=x: pa.table(x) for name, x in tables.items()})

    record = describe_run("solve", {"scenarios": {"seed": seed}}, {})
    record["versions"] |= versions or {}
    with Writer(record, ["roots", "late", "last"], out, format, **options) as writer:
        totals = Runner(progress).run(Rows(np.arange(COUNT)), kernel, reducer, SIZE, writer).totals
        return writer.finish(totals, {"last": lambda: pa.table({"name": ["one"]})})


def interrupt_at(count):
    def progress(done, total):
        if done >= count:
            raise KeyboardInterrupt

    return progress


def assert_unbroken(results):
    whole = run()
    assert results.run["summary"] == whole.run["summary"]
    assert results.tables == whole.tables
    for name in whole:
        assert_frame_equal(results[name], whole[name], check_exact=True)


@FORMATS
def test_parts_come_in_order_on_disk_as_in_memory(tmp_path, format):
    results = run(tmp_path, format)
    assert_unbroken(results)
    read = getattr(pd, f"read_{format}")
    assert read(tmp_path / f"roots.{format}").scenario.tolist() == list(range(COUNT))
    total = pytest.approx(np.sqrt(range(COUNT)).sum())
    assert results.run["summary"] == {"total": total, "k_max": 52, "none_min": [None]}
    assert not list(tmp_path.rglob(".*"))


@FORMATS
@pytest.mark.parametrize("done", [0, 20, COUNT])
def test_resuming_after_ctrl_c_repeats_no_finished_part(tmp_path, format, done):
    with pytest.raises(KeyboardInterrupt) as stopped:
        run(tmp_path, format, progress=interrupt_at(done))
    assert "--resume" in stopped.value.__notes__[0]
    with pytest.raises(InputError):
        open_results(tmp_path)
    starts = []
    assert_unbroken(run(tmp_path, format, starts=starts, resume=True))
    assert sorted(starts) == list(range(done, COUNT, SIZE))


@FORMATS
def test_resuming_after_the_disk_fills_at_any_write(tmp_path, format, monkeypatch):
    real_open, left = Path.open, [0]

    def filling(path, mode="r", *arguments, **options):
        file = real_open(path, mode, *arguments, **options)
        if mode in ("wb", "ab"):
            left[0] -= 1
            if left[0] == 0:
                with file:
                    file.write(b"7,torn")
                raise OSError(errno.ENOSPC, "No space left on device")
        return file

    monkeypatch.setattr(Path, "open", filling)
    for write in range(1, 22):  # the record, three files for each of six parts, and the last two
        folder, left[0] = tmp_path / str(write), write
        with pytest.raises(OSError, match="No space"):
            run(folder, format)
        for part in folder.rglob("part-*"):
            pd.read_parquet(part)
        assert_unbroken(run(folder, format, resume=True))


def test_resuming_starts_over_when_a_part_is_lost(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=interrupt_at(30))
    shutil.rmtree(tmp_path / "roots.parquet")
    assert_unbroken(run(tmp_path, resume=True))


def test_an_unfinished_run_is_kept_from_anything_but_itself(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=interrupt_at(20))
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=r"study\.scenarios\.seed"):
        run(tmp_path, seed=1, resume=True)
    with pytest.raises(InputError, match=r"versions\.highspy"):
        run(tmp_path, versions={"highspy": "0.0"}, resume=True)
    with pytest.raises(InputError, match="format"):
        run(tmp_path, "csv", resume=True)
    with pytest.raises(InputError, match="--resume"):
        run(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before
    assert_unbroken(run(tmp_path, seed=1, force=True))


def test_two_runs_cannot_share_a_folder(tmp_path):
    refused_at = []

    def second_run(done, total):
        with pytest.raises(InputError, match="another run"):
            run(tmp_path, resume=True)
        refused_at.append(done)

    assert_unbroken(run(tmp_path, progress=second_run))
    assert SIZE in refused_at
