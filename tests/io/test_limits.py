import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax.errors import InputError
from ftrjax.io import limits
from ftrjax.io.books import on_grid
from ftrjax.io.cases.sources import read_case
from ftrjax.io.studies import read_study
from references.books import book_table
from tests.io.samples import tables_of, write


def test_a_huge_file_is_refused_unread(tmp_path):
    os.truncate(write(tmp_path, "grid.m", "%"), limits.MAX_CASE_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 128 MB"):
        read_case(tmp_path / "grid.m")


def test_too_many_buses():
    with pytest.raises(InputError, match="buses is over the limit"):
        read_case(tables_of() | {"bus": np.ones((limits.MAX_BUSES + 1, 13))})


def test_too_many_bids(tmp_path, monkeypatch):
    monkeypatch.setattr("ftrjax.io.books.columns.MAX_BIDS", 2)
    path = write(tmp_path, "bids.csv", "source,sink,type,mw,bid\n" + "1,2,option,1,1\n" * 3)
    with pytest.raises(InputError, match="3 rows is over the limit of 2"):
        on_grid.read_auction(path, None, read_study("eight-bus"))


def test_a_job_beyond_the_memory_says_what_to_change(monkeypatch):
    with pytest.raises(InputError, match=r"The job would need about 1,048,576\.0 GB.*Use fewer"):
        limits.require_memory(2**50, "The job", "Use fewer.")
    monkeypatch.setattr(limits, "available_memory", lambda: 100)
    with pytest.raises(InputError, match=r"shift factors of 8 buses.*reduced equivalent"):
        read_study("eight-bus")


LIMITED = """
import resource, sys, psutil, ftrjax
from ftrjax.io.tabular.tables import read_table
limit = psutil.Process().memory_info().data + 60 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
for name in sys.argv[1:]:
    try:
        read_table(name)
    except ftrjax.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_table_beyond_the_processs_own_limit_is_refused_for_that_cause(tmp_path):
    text = "point,price\n" + "North,1.25\n" * 4_000_000
    write(tmp_path, "large.csv", text)
    with zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("large.csv", text)
    pd.DataFrame({"price": np.zeros(8_000_000)}).to_parquet(tmp_path / "large.parquet")
    files = sorted(tmp_path.iterdir())
    messages = subprocess.check_output([sys.executable, "-c", LIMITED, *files], text=True)
    for file, message in zip(files, messages.splitlines(), strict=True):
        assert file.name in message and "memory" in message


def test_a_book_asks_for_memory_as_its_working_set_grows(monkeypatch):
    source = "pglib:case118_ieee"
    bids = book_table(read_case(source).buses.number, 2500, 100, 80)
    monkeypatch.setattr("ftrjax.market.book.program.FEW_DOUBLES", 0)
    monkeypatch.setattr(limits, "available_memory", lambda: 1.5e6)
    with pytest.raises(InputError, match=r"2,500 bids.*and the \d+ limits.*fewer contingencies"):
        ftrjax.clear(source, bids, contingencies="n-1")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_grid_of_ten_thousand_buses_clears_in_less_than_its_shift_factors_would_take(tmp_path):
    source = "pglib:case10000_goc"
    book_table(read_case(source).buses.number, 300, 50, 50).to_csv(tmp_path / "b.csv", index=False)
    limited = f"ulimit -d 900000; {sys.executable} -m ftrjax clear {source} {tmp_path}/b.csv"
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output(["bash", "-c", limited], env=one_thread, text=True)
    assert "300 bids, cleared" in printed
