"""The same tables from threads, several devices and Dask workers, one of them killed."""

import os
import signal
import subprocess
import sys

import pytest
from pandas.testing import assert_frame_equal

import ftrjax
from ftrjax.scenarios.dask_clusters import local_cluster

COUNT = 30_000

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def assert_as_on_threads():
    expected = ftrjax.dispatch("eight-bus", scenarios=COUNT)

    def check(results):
        assert results.run["summary"] == expected.run["summary"]
        for name in expected:
            assert_frame_equal(results[name], expected[name], check_exact=True)

    return check


def test_chunks_go_to_every_device(assert_as_on_threads, tmp_path):
    script = f"""
import ftrjax
from ftrjax._jax.compiled import compiled
from ftrjax.study import DispatchStage
used, call = set(), compiled.__call__
def watched(self, *arguments):
    solved = call(self, *arguments)
    if isinstance(solved, DispatchStage):
        used.add(solved.dispatch.status.device.id)
    return solved
compiled.__call__ = watched
ftrjax.dispatch("eight-bus", scenarios={COUNT}, out={str(tmp_path)!r})
assert used == {{0, 1}}, used
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert_as_on_threads(ftrjax.open_results(tmp_path))


def test_a_local_cluster(assert_as_on_threads):
    pytest.importorskip("distributed")
    assert_as_on_threads(ftrjax.dispatch("eight-bus", scenarios=COUNT, workers=1))


def test_an_existing_cluster_that_loses_a_worker(assert_as_on_threads, tmp_path):
    distributed = pytest.importorskip("distributed")
    with local_cluster(2) as cluster, distributed.Client(cluster) as client:
        address, workers = cluster.scheduler_address, client.run(os.getpid)
        assert all(place.startswith("tcp://127.0.0.1:") for place in [address, *workers])
        alive = list(workers.values())

        def kill_one(done, total):
            if done and len(alive) == 2:
                os.kill(alive.pop(), signal.SIGKILL)

        results = ftrjax.dispatch(
            "eight-bus", scenarios=COUNT, scheduler=address, out=tmp_path, progress=kill_one
        )
        assert len(alive) == 1
        assert_as_on_threads(results)
        assert_as_on_threads(ftrjax.dispatch("eight-bus", scenarios=COUNT, client=client))
        assert client.status == "running"

        client.run(exec, "import jax; jax.__version__ = '0.0.1'")
        with pytest.raises(ftrjax.InputError, match="has jax 0.0.1 where this process has"):
            ftrjax.dispatch("eight-bus", scenarios=COUNT, client=client)
