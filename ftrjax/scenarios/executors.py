"""Hand a run's chunks to threads, devices or a Dask cluster, and get them back in order."""

import contextlib
import functools
import logging
import os
import pickle
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from ftrjax.errors import InputError

MOST_THREADS = 16  # beyond this they wait for Python's lock, and each holds a chunk in memory
CONNECT_SECONDS = 10

Work = Callable[[int, int], Any]  # from the first scenario and the one after the last


@dataclass(frozen=True)
class Cluster:
    """Where the work runs: in this process, unless one of these is given."""

    client: Any = None  # a Dask client, which is left open
    workers: int | None = None  # processes of a local Dask cluster, started for the run
    scheduler: str | None = None  # the address of an existing one

    def __post_init__(self) -> None:
        given = [name for name, value in vars(self).items() if value is not None]
        if len(given) > 1:
            raise InputError(f"--{given[0]} and --{given[1]} name two clusters. Give one of them.")
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers {self.workers}: must be 1 or more.")
        if given:
            _distributed()

    @contextlib.contextmanager
    def connect(self) -> Iterator[Any]:
        """The Dask client, or None."""
        with contextlib.ExitStack() as stack:
            address = self.scheduler
            if self.workers is not None:
                address = stack.enter_context(local_cluster(self.workers))
            yield self.client if address is None else stack.enter_context(_join(address))


def local_cluster(workers: int) -> Any:
    """Dask worker processes on the loopback interface, with no dashboard."""
    # They inherit this. Each of them, and this process, would claim three quarters of a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return _distributed().LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        # Ctrl-C reaches every process of the terminal. Ours then closes the workers in good order.
        preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
        silence_logs=logging.ERROR,
    )


def _devices() -> list[Any]:
    """The one that `jax.default_device` has chosen, or else all of the default kind."""
    import jax

    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def thread_count() -> int:
    """One thread for each device or for each core, whichever keeps the machine busy."""
    devices = _devices()
    if devices[0].platform != "cpu":
        return 2 * len(devices)  # one computes while the other builds tables
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(len(devices), min(cores or 1, MOST_THREADS))


def in_order(
    work: Work, start: int, count: int, size: int, client: Any = None
) -> Generator[tuple[int, Any], None, None]:
    """Yield `(stop, work(start, stop))` for each part of `size` scenarios, up to `count`.

    Only a few parts are under way at once, so memory does not grow with the count.
    """
    pending: deque[tuple[int, Any]] = deque()
    with _threads(work) if client is None else _dask(work, client) as (submit, width):
        try:
            for first in range(start, count, size):
                stop = min(first + size, count)
                pending.append((stop, submit(first // size, first, stop)))
                while len(pending) > 2 * width() or (pending and stop == count):
                    yield pending[0][0], pending[0][1].result()
                    pending.popleft()
        finally:
            for _, future in pending:
                future.cancel()


def _on_device(devices: list[Any], work: Work, turn: int, start: int, stop: int) -> Any:
    import jax

    with jax.default_device(devices[turn % len(devices)]):
        return work(start, stop)


@contextlib.contextmanager
def _threads(work: Work) -> Iterator[tuple[Callable[..., Any], Callable[[], int]]]:
    width, devices = thread_count(), _devices()  # the choice of device is this thread's own
    pool = ThreadPoolExecutor(width, "ftrjax")
    try:
        yield (lambda *part: pool.submit(_on_device, devices, work, *part)), lambda: width
    finally:
        pool.shutdown(wait=False)


@contextlib.contextmanager
def _dask(work: Work, client: Any) -> Iterator[tuple[Callable[..., Any], Callable[[], int]]]:
    report = _reporter()
    ours = report()
    for worker, theirs in client.run(report).items():
        _require_same(ours, theirs, f"The Dask worker at {worker}")
    # A task, not scattered data: the scheduler can make it again when its worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(pickle.loads, pickle.dumps(work), pure=False)
    if not client.nthreads():
        warnings.warn("The Dask cluster has no workers yet. Waiting for some.", stacklevel=2)
    try:
        yield (
            lambda *part: client.submit(_on_worker, ours, shared, *part, pure=False),
            lambda: max(sum(client.nthreads().values()), 1),
        )
    except _distributed().KilledWorker as error:
        raise OSError(
            "Dask workers kept dying on the same scenarios. Give each more memory."
        ) from error
    except _distributed().client.FutureCancelledError as error:
        raise OSError("The connection to the Dask cluster was lost.") from error


def _reporter() -> Callable[[], dict[str, str]]:
    """A function that lists what results depend on. Being nested, it travels as code, so it also
    runs on a worker whose ftrjax is another or missing."""

    def installed() -> dict[str, str]:
        import hashlib
        import importlib
        from importlib import metadata
        from pathlib import Path

        found = {}
        for name in ("ftrjax", "jax", "jaxlib", "jaxopt", "highspy", "numpy", "scipy"):
            try:
                loaded = importlib.import_module(name) if name.endswith(("jax", "lib")) else None
                found[name] = getattr(loaded, "__version__", None) or metadata.version(name)
            except ImportError:
                found[name] = "none"
        if found["ftrjax"] != "none":
            root = Path(str(importlib.import_module("ftrjax").__file__)).parent
            paths = sorted(root.rglob("*.py"), key=Path.as_posix)
            source = b"".join(path.read_bytes().replace(b"\r", b"") for path in paths)
            found["ftrjax"] += f" (source {hashlib.sha256(source).hexdigest()[:8]})"
        return found

    return installed


def _require_same(ours: dict[str, str], theirs: dict[str, str], worker: str) -> None:
    if other := [
        f"{k} {theirs[k]} where this process has {v}" for k, v in ours.items() if theirs[k] != v
    ]:
        raise InputError(
            f"{worker} has {', and '.join(other)}. It could give other prices, so install the same "
            "versions on every worker."
        )


_installed_here = functools.cache(_reporter())


def _on_worker(ours: dict[str, str], work: Work, *part: int) -> Any:
    _require_same(ours, _installed_here(), "A Dask worker that joined during the run")
    return _on_device(_devices(), work, *part)


def _join(address: Any) -> Any:
    try:
        return _distributed().Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from error


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "Running on a cluster needs Dask. Install ftrjax with its `dask` extra."
        ) from error
    return distributed
