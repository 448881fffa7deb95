import gc
import os
import shutil
import tempfile
from collections import Counter
from importlib import metadata

import pytest

import ftrjax  # noqa: F401  (turns on 64-bit mode before any test imports JAX)

# Compiling is most of the tests' time, and unoptimised code compiles several times as fast. The
# tests of the wheel and of large batches compile as users do.
QUICK_TO_COMPILE = "--xla_backend_optimization_level=0"
if metadata.version("jaxlib").startswith("0.10."):
    QUICK_TO_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_TO_COMPILE)
# As in the command, since JAX's tracing is most of the rest.
gc.set_threshold(200_000)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")


@pytest.fixture
def optimised(monkeypatch):
    """For tests that run their compiled stages thousands of times."""
    from ftrjax._jax.tunings import TUNINGS

    monkeypatch.setitem(TUNINGS["solver"], "xla_backend_optimization_level", 2)


def pytest_configure(config):
    """One throw-away compilation cache for the whole run, shared with workers and commands."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["FTRJAX_CACHE"] = tempfile.mkdtemp(prefix="ftrjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)  # before `-m` deselects any
def pytest_collection_modifyitems(items):
    """Files with many slow tests go first, so that the workers end together on quick ones."""
    slow_tests = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: -slow_tests[item.path])
