import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import ftrjax
from ftrjax._jax import cache, compiled
from ftrjax.market import bidders
from tests._jax.processes import run_python

X = np.array([1000.0, 2000.0])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FTRJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def traces(monkeypatch):
    """Grows by one whenever a stage is traced."""
    seen, context = [], compiled._traced_from
    monkeypatch.setattr(compiled, "_traced_from", lambda key: seen.append(key) or context(key))
    return seen


@pytest.fixture
def fresh(monkeypatch):
    """Calls a compiled function as a new process would."""

    def call(x, tuning="solver"):
        monkeypatch.setattr(compiled, "_SHARED", {})
        return np.round(compiled.compiled(bidders.allowed_regret, tuning)(x), 3).tolist()

    return call


def test_a_hit_does_not_trace_and_anything_new_does(folder, fresh, traces, monkeypatch):
    assert fresh(X) == fresh(X) == [1, 2]
    assert len(traces) == 1
    assert fresh(X, "brief") == [1, 2]
    assert fresh(X[:1]) == [1]
    monkeypatch.setattr(compiled, "toolchain", lambda device: "other versions")
    fresh(X)
    assert len(traces) == 4
    assert folder.stat().st_mode & 0o777 == 0o700
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:-1] + bytes([x[-1] ^ 1])]
)
def test_a_damaged_entry_is_ignored_and_replaced(folder, fresh, traces, damage):
    fresh(X)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert fresh(X) == fresh(X) == [1, 2]
    assert len(traces) == 2


def test_the_cache_can_be_off_or_unusable(folder, fresh, monkeypatch):
    folder.mkdir()
    folder.chmod(0o777)
    (folder / "file").touch()
    for setting in (folder, "off", folder / "file"):
        monkeypatch.setenv("FTRJAX_CACHE", str(setting))
        assert cache.cache_folder() is None
        assert fresh(X) == [1, 2]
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


def test_it_works_under_the_users_transformations(folder):
    slope = jax.grad(lambda x: compiled.compiled(bidders.allowed_regret)(x).sum())(X)
    assert slope.tolist() == [1e-3, 1e-3]


def test_patched_code_and_the_original_are_kept_apart(folder, fresh, monkeypatch):
    def run(x):
        return np.round(compiled.compiled(bidders.allowed_regret)(x), 3).tolist()

    assert run(X) == [1, 2]
    with monkeypatch.context() as patch:
        patch.setattr(bidders, "REGRET_SHARE", 0.5)
        assert run(X) == [500, 1000] and run(X[:1]) == [500]
    assert run(X[:1]) == fresh(X[:1]) == [1]


def test_code_that_is_patched_while_it_is_traced_is_not_kept(folder, fresh, monkeypatch):
    context = compiled._traced_from
    with monkeypatch.context() as patch:

        def patch_and_trace(key):
            patch.setattr(bidders, "REGRET_SHARE", 0.5)
            return context(key)

        patch.setattr(compiled, "_traced_from", patch_and_trace)
        assert fresh(X) == [500, 1000]
    assert not list(folder.iterdir())
    assert np.round(compiled.compiled(bidders.allowed_regret)(X)).tolist() == [1, 2]


def test_a_users_function_is_compiled_but_not_stored(folder):
    assert compiled.compiled(lambda x: 2 * x)(X).tolist() == [2000, 4000]
    assert not folder.exists()


def in_new_process(script, place=None):
    head = "import ftrjax, numpy\nfrom ftrjax._jax.compiled import compiled\n"
    return run_python(head + script, place).split()


@pytest.mark.slow
def test_a_module_that_is_edited_and_reloaded_poisons_nothing(folder, tmp_path):
    shutil.copytree(Path(ftrjax.__file__).parent, tmp_path / "ftrjax")
    show = "print(round(float(compiled(bidders.allowed_regret)(numpy.array(1e4)))))\n"
    start = "from ftrjax.market import bidders\n"
    edit = (
        "import importlib, pathlib\n"
        "file = pathlib.Path(bidders.__file__)\n"
        "text = file.read_text()\n"
        "file.write_text(text + 'REGRET_SHARE /= 2')\n"
        "importlib.reload(bidders)\n"
        "file.write_text(text)\n"
    )
    assert in_new_process(start + edit + show, tmp_path) == ["5"]
    assert in_new_process(start + show, tmp_path) == ["10"]


def test_loaded_code_can_call_lapack_in_a_new_process(folder):
    script = (
        "from ftrjax._jax.lapack import inverse_cholesky as invert\n"
        "print(compiled(invert)(numpy.full((1, 1), 16.0))[0, 0])"
    )
    assert in_new_process(script) == ["0.25"]
    (entry,) = folder.iterdir()
    written = entry.stat().st_ino
    assert in_new_process(script) == ["0.25"] and entry.stat().st_ino == written
