"""Hand a run's chunks to threads, devices or a Dask cluster, and get them back in order.

JAX is imported only when work starts, so that a command can check its `Cluster` without it.
"""

import contextlib
import os
import pickle
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

from ftrjax.errors import InputError
from ftrjax.scenarios.dask_clusters import (
    Versions,
    check_this_worker,
    check_workers,
    connect_to,
    import_distributed,
    local_cluster,
)

MOST_THREADS = 16  # beyond this they wait for Python's lock, and each holds a chunk in memory
THREADS_PER_GPU = 2  # one computes while the other builds tables
CHUNKS_PER_THREAD = 2  # under way at once, so that a thread finds its next chunk waiting

Work = Callable[[int, int], Any]  # takes a chunk's first scenario, and the one after its last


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
            import_distributed()  # a missing Dask is reported before any work is done

    @contextlib.contextmanager
    def connect(self) -> Iterator[Any]:
        """The Dask client, or None."""
        if self.workers is not None:
            with local_cluster(self.workers) as cluster, connect_to(cluster) as client:
                yield client
        elif self.scheduler is not None:
            with connect_to(self.scheduler) as client:
                yield client
        else:
            yield self.client


class _Chunk(NamedTuple):
    """The scenarios from `start` up to `stop`."""

    number: int  # among the run's chunks, which take turns on the devices
    start: int
    stop: int


class _Executor(NamedTuple):
    submit: Callable[[_Chunk], Any]  # returns a future
    thread_count: Callable[[], int]  # asked anew each time, since workers may join and leave


def in_order(
    work: Work, start: int, count: int, size: int, client: Any = None
) -> Generator[tuple[int, Any], None, None]:
    """Yield `(stop, work(start, stop))` for each chunk of `size` scenarios, up to `count`.

    Only a few chunks are under way at once, so memory does not grow with the count.
    """
    pending: deque[tuple[int, Any]] = deque()  # each chunk's stop and future, the oldest first

    def yield_until(left: int) -> Iterator[tuple[int, Any]]:
        while len(pending) > left:
            # It stays in the queue while it is awaited, so that Ctrl-C cancels it too.
            stop, future = pending[0]
            yield stop, future.result()
            pending.popleft()

    executing = _on_threads(work) if client is None else _on_dask(work, client)
    with executing as executor:
        try:
            for first in range(start, count, size):
                chunk = _Chunk(number=first // size, start=first, stop=min(first + size, count))
                pending.append((chunk.stop, executor.submit(chunk)))
                yield from yield_until(CHUNKS_PER_THREAD * executor.thread_count())
            yield from yield_until(0)
        finally:
            for _, future in pending:
                future.cancel()


def thread_count() -> int:
    """One thread for each device or for each core, whichever keeps the machine busy."""
    devices = _devices()
    if devices[0].platform != "cpu":
        return THREADS_PER_GPU * len(devices)
    return max(len(devices), min(_core_count(), MOST_THREADS))


def _core_count() -> int:
    """The cores that this process may use, which a container can make fewer than the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _devices() -> list[Any]:
    """The one that `jax.default_device` has chosen, or else all of the default kind."""
    import jax

    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, jax.Device):
        return [chosen]
    return jax.local_devices(backend=chosen)


def _run_on_device(work: Work, chunk: _Chunk, devices: list[Any]) -> Any:
    import jax

    with jax.default_device(devices[chunk.number % len(devices)]):
        return work(chunk.start, chunk.stop)


@contextlib.contextmanager
def _on_threads(work: Work) -> Iterator[_Executor]:
    # The default device is a setting of the calling thread, so it has to be read here.
    devices = _devices()
    threads = thread_count()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="ftrjax")
    try:
        yield _Executor(
            submit=lambda chunk: pool.submit(_run_on_device, work, chunk, devices),
            thread_count=lambda: threads,
        )
    finally:
        pool.shutdown(wait=False)


@contextlib.contextmanager
def _on_dask(work: Work, client: Any) -> Iterator[_Executor]:
    distributed = import_distributed()
    versions = check_workers(client)
    shared_work = _share(work, client)
    if not client.nthreads():
        warnings.warn("The Dask cluster has no workers yet. Waiting for some.", stacklevel=2)

    def submit(chunk: _Chunk) -> Any:
        return client.submit(_run_on_worker, shared_work, chunk, versions, pure=False)

    def worker_threads() -> int:
        return max(sum(client.nthreads().values()), 1)

    try:
        yield _Executor(submit=submit, thread_count=worker_threads)
    except distributed.KilledWorker as error:
        raise OSError(
            "Dask workers kept dying on the same scenarios. Give each more memory."
        ) from error
    except distributed.client.FutureCancelledError as error:
        raise OSError("The connection to the Dask cluster was lost.") from error


def _share(work: Work, client: Any) -> Any:
    """A future of the work on the cluster, so that it is sent once and not with every chunk.

    It is a task, which the scheduler can run again when its worker dies. Scattered data are lost.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, pickle.dumps(work), pure=False)


def _run_on_worker(work: Work, chunk: _Chunk, versions: Versions) -> Any:
    check_this_worker(versions)
    return _run_on_device(work, chunk, _devices())
