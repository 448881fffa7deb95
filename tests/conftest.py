import os
import shutil
import tempfile

import ftrjax  # noqa: F401  (turns on 64-bit mode before any test imports JAX)


def pytest_configure(config):
    """One throw-away compilation cache for the whole run, shared with workers and commands."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["FTRJAX_CACHE"] = tempfile.mkdtemp(prefix="ftrjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
