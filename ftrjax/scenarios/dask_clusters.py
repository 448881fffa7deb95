"""Start or join a Dask cluster, and check that its workers would compute what we do."""

import contextlib
import functools
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ftrjax.errors import InputError

CONNECT_SECONDS = 10
PREALLOCATION_VARIABLE = "XLA_PYTHON_CLIENT_PREALLOCATE"

# Ctrl-C reaches every process of the terminal. Ours then closes the workers in good order.
IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"

Versions = dict[str, str]  # by the name of the package


def import_distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "Running on a cluster needs Dask. Install ftrjax with its `dask` extra."
        ) from error
    return distributed


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Dask worker processes on the loopback interface, with no dashboard.

    Workers inherit their settings from this process's environment, and Dask starts another when one
    dies. So the variables stay set while the cluster runs, and are put back when it closes.
    """
    distributed = import_distributed()
    with _restoring_variables([PREALLOCATION_VARIABLE, *_variables_set_by_dask()]):
        # Otherwise each worker, and this process, would claim three quarters of a GPU.
        os.environ.setdefault(PREALLOCATION_VARIABLE, "false")
        with distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            preload=[IGNORE_CTRL_C],
            silence_logs=logging.ERROR,
        ) as cluster:
            yield cluster


def connect_to(address: Any) -> Any:
    """A client of the scheduler at `address`, which may also be a cluster."""
    distributed = import_distributed()
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from error


def check_workers(client: Any) -> Versions:
    """Refuse a cluster whose workers have other versions than this process. Returns ours."""
    report_versions = _version_reporter()
    ours = report_versions()
    for address, theirs in client.run(report_versions).items():
        _require_same(ours, theirs, f"The Dask worker at {address}")
    return ours


def check_this_worker(expected: Versions) -> None:
    """Called on a worker, which may have joined after `check_workers` ran."""
    _require_same(expected, _versions_here(), "A Dask worker that joined during the run")


def _variables_set_by_dask() -> list[str]:
    """Dask sets these in the process that starts a worker, and leaves them there."""
    import dask

    configured = dask.config.get("distributed.nanny.pre-spawn-environ")
    return ["PYTHONHASHSEED", "__DASK_PARENT_PID", *configured]


@contextlib.contextmanager
def _restoring_variables(names: Iterable[str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _version_reporter() -> Callable[[], Versions]:
    """A function that lists the versions on which results depend.

    A nested function travels to a worker as code, and not by its name. This one needs nothing from
    outside itself, so it also runs on a worker whose ftrjax is another version or missing.
    """

    def report_versions() -> dict[str, str]:
        import hashlib
        import importlib
        from importlib import metadata
        from pathlib import Path

        def version(name: str) -> str:
            try:
                # What a worker has loaded may be older than what is now installed.
                if name in ("ftrjax", "jax", "jaxlib"):
                    return importlib.import_module(name).__version__
                return metadata.version(name)
            except ImportError:
                return "none"

        def source_digest() -> str:
            package = Path(str(importlib.import_module("ftrjax").__file__)).parent
            digest = hashlib.sha256()
            for path in sorted(package.rglob("*.py"), key=Path.as_posix):
                digest.update(path.read_bytes().replace(b"\r", b""))  # Git may add them on Windows
            return digest.hexdigest()[:8]

        packages = ("ftrjax", "jax", "jaxlib", "jaxopt", "highspy", "numpy", "scipy")
        versions = {name: version(name) for name in packages}
        if versions["ftrjax"] != "none":
            versions["ftrjax"] += f" (source {source_digest()})"
        return versions

    return report_versions


_versions_here = functools.cache(_version_reporter())


def _require_same(ours: Versions, theirs: Versions, worker: str) -> None:
    differences = [
        f"{name} {theirs[name]} where this process has {version}"
        for name, version in ours.items()
        if theirs[name] != version
    ]
    if differences:
        raise InputError(
            f"{worker} has {', and '.join(differences)}. It could give other prices, so install "
            "the same versions on every worker."
        )
