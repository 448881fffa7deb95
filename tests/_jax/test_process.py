"""What the library does to the process that uses it: 64-bit mode, and nothing else."""

import os

import pytest

from tests._jax.processes import run_python


@pytest.mark.parametrize(
    "imports",
    [
        "import ftrjax; assert 'jax' not in sys.modules; import jax",
        "import jax; import ftrjax",
        "import ftrjax; from jax.scipy import linalg; import jax",
        "import ftrjax, importlib.util; importlib.util.find_spec('jax'); import jax",
    ],
)
def test_64_bit_mode_is_on_in_any_order_of_imports(imports):
    script = f"""
import os, sys, threading
{imports}
thread = threading.Thread(target=lambda: print(jax.dtypes.canonicalize_dtype(float)))
thread.start()
thread.join()
assert "JAX_ENABLE_X64" not in os.environ
assert "precision" not in repr((sys.meta_path, jax.__loader__, jax.__spec__.loader))
"""
    assert run_python(script, JAX_PLATFORMS="cpu") == "float64\n"


def test_importing_the_package_leaves_the_environment_as_it_was():
    run_python("import os; before = dict(os.environ); import ftrjax; assert os.environ == before")


WATCH_THE_PROCESS = """
import os, sys, jax, ftrjax

def refuse(*arguments):
    print("a descriptor was redirected", file=sys.stderr)  # a thread could swallow an error

os.dup2 = refuse
before = dict(os.environ)
stderr = sys.stderr
results = ftrjax.dispatch("eight-bus", {arguments})
assert os.environ == before, set(os.environ.items()) ^ set(before.items())
assert sys.stderr is stderr
print(results.buses.lmp.tolist())
"""


def test_stored_code_loads_in_silence_and_leaves_the_process_alone(tmp_path):
    script = WATCH_THE_PROCESS.format(arguments="")
    folder = tmp_path / "cache"
    compiled_afresh = run_python(script, FTRJAX_CACHE=str(folder))
    entries = {entry: entry.stat().st_ino for entry in folder.iterdir()}
    loaded = run_python(script, FTRJAX_CACHE=str(folder))
    assert loaded == compiled_afresh
    assert entries and entries == {entry: entry.stat().st_ino for entry in folder.iterdir()}


@pytest.mark.slow
def test_local_workers_compute_in_64_bits_and_leave_no_variable_behind(monkeypatch):
    pytest.importorskip("distributed")
    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)  # Dask sets these only where they are missing
    on_threads = run_python(WATCH_THE_PROCESS.format(arguments="scenarios=3"))
    on_a_worker = run_python(WATCH_THE_PROCESS.format(arguments="scenarios=3, workers=1"))
    assert on_a_worker == on_threads
