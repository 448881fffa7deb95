"""What the speed benchmarks share: their studies, a fresh process for each row, and clocks."""

import dataclasses
import multiprocessing
import os
import platform
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path

import numpy as np

from ftrjax.io.scenarios import Drawn, Listed
from ftrjax.io.studies import read_study
from ftrjax.results.writer import Writer
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Runner

CASES = {
    "8": "eight-bus",
    "118": "pglib:case118_ieee",
    "500": "pglib:case500_goc",
    "2000": "pglib:case2000_goc",
}
NOISE = {"3%": (0.03, 0.0), "15%": (0.15, 0.0), "default": (0.05, 0.5)}  # sigma and correlation
SEED = 20


def study_input(source, loads, count):
    """A study with noise on its loads, or with synthetic hourly loads.

    The hours follow a daily and a yearly wave between 55% and 100% of the case's loads, with 3%
    noise.
    """
    inputs = read_study(source)
    if loads in NOISE:
        return dataclasses.replace(inputs, scenarios=Drawn(count, SEED, *NOISE[loads]))
    hour = np.arange(count)[:, None] * 7919 % 8760  # any run of rows covers the whole year
    shape = 0.775 + 0.135 * np.sin(2 * np.pi * hour / 24) + 0.09 * np.cos(4 * np.pi * hour / 8760)
    noise = np.random.default_rng(1).lognormal(0, 0.03, (count, len(inputs.grid.load)))
    return dataclasses.replace(
        inputs, scenarios=Listed(inputs.grid.load * shape * noise, ("",) * count)
    )


def first_scenarios(inputs, count):
    given = inputs.scenarios
    if isinstance(given, Drawn):
        return dataclasses.replace(inputs, scenarios=given._replace(count=count))
    return dataclasses.replace(inputs, scenarios=Listed(given.loads[:count], given.labels[:count]))


def run_in_memory(inputs, model, tables=(), **plan):
    """A whole run on every core, with nothing written."""
    from ftrjax.commands.solve.run import run_study  # it loads JAX, which `books` must not count

    return run_study(inputs, model, Plan(tables=tables, **plan), Runner(), Writer({}, tables))


def timed(function, *arguments, repeats=1):
    """The median wall time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function(*arguments)
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def peak_megabytes(usage=None):
    """The largest resident size so far, of this process unless `usage` is another's."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def isolated(function, *arguments):
    """Call it in a new process with no compilation cache, so that its costs are its own."""
    os.environ["FTRJAX_CACHE"] = "off"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = pool.submit(function, *arguments).result()
    print(f"{function.__name__}{arguments}: done", file=sys.stderr)
    return result


def describe_machine():
    import jax

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = jax.devices()[0]
    return (
        f"<sub>{os.cpu_count()} cores of {named[1] if named else platform.machine()}, "
        f"JAX {metadata.version('jax')} on {device.device_kind}, "
        f"Python {platform.python_version()}</sub>"
    )
