"""Devices and their sizes. Several CPU devices and a GPU's sizes stand in for real ones."""

import pytest
from pandas.testing import assert_frame_equal

import ftrjax
from ftrjax._jax.sizes import CPU, Sizes
from tests._jax.processes import run_python


def test_sizes_grow_with_the_memory_of_a_gpu():
    small, large = Sizes.of_gpu(2**32), Sizes.of_gpu(2**36)
    assert CPU.block(700, 170, 40) < small.block(700, 170, 40) < large.block(700, 170, 40)
    assert Sizes.current() == CPU


def test_work_goes_to_the_callers_default_device_and_otherwise_to_all():
    script = """
import ftrjax, jax, numpy as np
from ftrjax._jax.compiled import compiled
from ftrjax._jax.kinks import positive_part
from ftrjax.scenarios.executors import in_order
from ftrjax.scenarios.stages import Stage

def device_of(rows):
    return np.full(len(rows), compiled(positive_part)(rows).device.id)

def devices_used():
    stage = Stage(device_of, fixed=(), size=1)
    chunks = in_order(lambda start, stop: stage(np.ones(1)), start=0, count=4, size=1)
    return [int(device[0]) for stop, device in chunks]

print(devices_used())
with jax.default_device(jax.local_devices()[2]):
    print(devices_used())
with jax.default_device("cpu"):
    print(devices_used())
"""
    printed = run_python(script, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    assert printed.splitlines() == ["[0, 1, 2, 0]", "[2, 2, 2, 2]", "[0, 1, 2, 0]"]


@pytest.mark.slow
def test_a_gpus_sizes_give_the_same_tables(monkeypatch):
    """On a grid whose exact solves a CPU takes one after another, and a GPU side by side."""
    monkeypatch.setattr(Sizes, "steps_together", lambda sizes, entries: not sizes.is_cpu)
    usual = ftrjax.solve("pglib:case39_epri__api", scenarios=40)
    monkeypatch.setattr(Sizes, "current", lambda: Sizes.of_gpu(2**27))
    wide = ftrjax.solve("pglib:case39_epri__api", scenarios=40)
    for name in usual.tables:
        assert_frame_equal(getattr(wide, name), getattr(usual, name), rtol=1e-7, atol=1e-7)
