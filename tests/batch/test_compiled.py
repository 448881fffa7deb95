import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from ftrjax._jax.kinks import positive_part
from ftrjax.batch import cache, compiled

X = np.array([-1.0, 2.0])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FTRJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def traces():
    return []


@pytest.fixture
def fresh(traces):
    """Makes what a new process would get from `compiled`, of a function that counts its traces."""

    def scaled(x, *, factor):
        traces.append(x.shape)
        return factor * x

    scaled.__module__, scaled.__qualname__ = "ftrjax.example", "scaled"
    return lambda factor=2: compiled._stage.__wrapped__(scaled, "solver", factor=factor)


def test_a_hit_does_not_trace_and_anything_new_does(folder, fresh, traces, monkeypatch):
    assert fresh()(X).tolist() == fresh()(X).tolist() == [-2, 4]
    assert len(traces) == 1
    assert fresh(3)(X).tolist() == [-3, 6]
    assert fresh()(X[:1]).tolist() == [-2]
    monkeypatch.setattr(compiled, "_installation", lambda: ("other source",))
    fresh()(X)
    assert len(traces) == 4
    assert folder.stat().st_mode & 0o777 == 0o700
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:-1] + b"?"])
def test_a_damaged_entry_is_ignored_and_replaced(folder, fresh, traces, damage):
    fresh()(X)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert fresh()(X).tolist() == fresh()(X).tolist() == [-2, 4]
    assert len(traces) == 2


def test_the_cache_can_be_off_or_unusable(folder, fresh, monkeypatch):
    folder.mkdir()
    folder.chmod(0o777)
    (folder / "file").touch()
    for setting in (folder, "off", folder / "file"):
        monkeypatch.setenv("FTRJAX_CACHE", str(setting))
        assert cache.cache_folder() is None
        assert fresh()(X).tolist() == [-2, 4]
    assert [path.name for path in folder.iterdir()] == ["file"]


def test_the_entries_unused_longest_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "SIZE_LIMIT", 2500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("ab"):
        cache.store(tmp_path, key, np.random.default_rng(0).bytes(1000))
        os.utime(tmp_path / f"{key}{cache.SUFFIX}", (age, age))
    assert cache.fetch(tmp_path, "a")
    cache.store(tmp_path, "c", np.random.default_rng(0).bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "notes"]


def test_threads_that_ask_at_once_share_one_stage(monkeypatch):
    monkeypatch.setattr(jax, "jit", lambda function: time.sleep(0.05) or function)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(compiled.compiled, 2 * [lambda x: x])
    assert first is second


def test_it_works_under_the_users_transformations(folder):
    slope = jax.grad(lambda x: compiled.compiled(positive_part)(x).sum())(X)
    assert slope.tolist() == [0, 1]


def test_loaded_code_can_call_lapack_in_a_new_process(folder):
    script = (
        "import ftrjax, jax, numpy\n"
        "from ftrjax.batch.compiled import compiled\n"
        "def root(x): print('traced'); return jax.numpy.linalg.cholesky(x)\n"
        "root.__module__ = 'ftrjax.example'\n"
        "print(compiled(root)(4 * numpy.eye(2))[0, 0])"
    )
    runs = [
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True) for _ in "12"
    ]
    assert [(run.stdout, run.stderr) for run in runs] == [("traced\n2.0\n", ""), ("2.0\n", "")]
