"""A GPU's sizes, run on the CPU."""

import jax
import pytest
from pandas.testing import assert_frame_equal

import ftrjax
from ftrjax._jax.sizes import CPU, Sizes, current_device


def test_sizes_grow_with_the_memory_of_a_gpu():
    small, large = Sizes.of_gpu(2**32), Sizes.of_gpu(2**36)
    assert CPU.block(700, 170, 40) < small.block(700, 170, 40) < large.block(700, 170, 40)
    assert Sizes.current() == CPU


def test_the_callers_default_device_stands():
    with jax.default_device(device := jax.local_devices()[-1]):
        assert current_device() == device
    with jax.default_device("cpu"):
        assert current_device().platform == "cpu"


@pytest.mark.slow
def test_a_gpus_sizes_give_the_same_tables(monkeypatch):
    """On a grid whose exact solves a CPU takes one after another, and a GPU side by side."""
    monkeypatch.setattr(Sizes, "steps_together", lambda sizes, entries: not sizes.is_cpu)
    usual = ftrjax.solve("pglib:case39_epri__api", scenarios=40)
    monkeypatch.setattr(Sizes, "current", lambda: Sizes.of_gpu(2**27))
    wide = ftrjax.solve("pglib:case39_epri__api", scenarios=40)
    for name in usual.tables:
        assert_frame_equal(getattr(wide, name), getattr(usual, name), rtol=1e-7, atol=1e-7)
