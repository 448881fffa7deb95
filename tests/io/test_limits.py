import os

import numpy as np
import pytest

from ftrjax.errors import InputError
from ftrjax.io import limits
from ftrjax.io.books import rights
from ftrjax.io.cases.sources import read_case
from ftrjax.io.studies import read_study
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
        rights.read_auction(path, None, read_study("eight-bus"))


def test_a_job_beyond_the_memory_says_what_to_change(monkeypatch):
    with pytest.raises(InputError, match=r"The job would need about 1,048,576\.0 GB.*Use fewer"):
        limits.require_memory(2**50, "The job", "Use fewer.")
    monkeypatch.setattr(limits, "available_memory", lambda: 100)
    with pytest.raises(InputError, match=r"shift factors of 8 buses.*reduced equivalent"):
        read_study("eight-bus")
