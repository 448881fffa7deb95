"""How much work is done at once. It changes no result, and depends on the device.

A CPU is fastest on what fits its cache. A GPU needs wide arrays, and waits for the host at each
step of a loop whose length depends on the data.
"""

from dataclasses import dataclass
from typing import Any

import jax

# Entries of a problem's matrix. Above this, a CPU loses more by making problems wait for the
# slowest than it gains by stepping them together.
COSTLY_STEP = 20_000
# Below this many entries a step is so cheap that a wider block costs nothing.
CHEAP_STEP = 1000

# How many exact solves make a block.
NARROW_CPU_BLOCK = 8
WIDE_CPU_BLOCK = 16
LARGEST_GPU_BLOCK = 4096

BYTES_PER_DOUBLE = 8
ARRAYS_HELD = 12  # of a chunk's largest size at once, with room to spare
MEMORY_SHARE = 0.25  # of a GPU's memory for one chunk, since two are under way at once
UNKNOWN_MEMORY = 8 * 2**30  # bytes, for a device that does not tell


def current_device() -> Any:
    """The device that `jax.default_device` has chosen for this thread, or else the first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, jax.Device):
        return chosen
    return jax.local_devices(backend=chosen)[0]  # `chosen` is a platform's name, or None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sizes:
    """The sizes that suit one kind of device. The default is a CPU's."""

    is_cpu: bool = True
    doubles: int = 2**21  # in a chunk's largest array

    @classmethod
    def current(cls) -> "Sizes":
        """The sizes for the default device."""
        device = current_device()
        if device.platform == "cpu":
            return cls()
        statistics = device.memory_stats() or {}
        return cls.of_gpu(statistics.get("bytes_limit", UNKNOWN_MEMORY))

    @classmethod
    def of_gpu(cls, memory: int) -> "Sizes":
        """The sizes for a GPU with so many bytes."""
        doubles = MEMORY_SHARE * memory / (BYTES_PER_DOUBLE * ARRAYS_HELD)
        return cls(is_cpu=False, doubles=_floor_to_power_of_two(doubles))

    def fitting(self, doubles: int, on_cpu: int, on_gpu: int) -> int:
        """How many things of so many `doubles` to take at once: a power of two, up to a limit."""
        limit = on_cpu if self.is_cpu else on_gpu
        room_for = self.doubles / max(doubles, 1)
        return min(_floor_to_power_of_two(room_for), limit)

    def steps_together(self, entries: int) -> bool:
        """Whether problems whose matrix has so many `entries` should step side by side."""
        return not self.is_cpu or entries < COSTLY_STEP

    def block(self, rows: int, variables: int, slots: int) -> int:
        """How many exact solves make a block."""
        if not self.is_cpu:
            doubles = (rows + slots) * (variables + slots)
            return self.fitting(doubles, on_cpu=0, on_gpu=LARGEST_GPU_BLOCK)
        # These step together, and each step that they wait for the slowest has a real cost.
        if CHEAP_STEP <= rows * variables < COSTLY_STEP:
            return NARROW_CPU_BLOCK
        return WIDE_CPU_BLOCK


CPU = Sizes()


def _floor_to_power_of_two(value: float) -> int:
    """The largest power of two up to `value`, and at least 1."""
    exponent = max(int(value), 1).bit_length() - 1
    return 2**exponent
