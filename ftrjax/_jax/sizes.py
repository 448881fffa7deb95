"""How much work is done at once. It changes no result, and depends on the device.

A CPU is fastest on what fits its cache. A GPU needs wide arrays, and waits for the host at each
step of a loop whose length depends on the data.
"""

from dataclasses import dataclass
from typing import Any

import jax

# Entries of a problem's matrix. Above it, a CPU loses more by making problems wait for the slowest
# than it gains by stepping them together.
COSTLY_STEP = 20_000
ARRAYS_HELD = 12  # of a chunk's largest size at once, with room to spare
MEMORY_SHARE = 0.25  # of a GPU's for one chunk, since two are under way at once
UNKNOWN_MEMORY = 8 * 2**30  # bytes, for a device that does not tell


def current_device() -> Any:
    """The device that `jax.default_device` has chosen for this thread, or else the first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sizes:
    """The default is a CPU's."""

    is_cpu: bool = True
    doubles: int = 2**21  # in a chunk's largest array

    @classmethod
    def current(cls) -> "Sizes":
        if (device := current_device()).platform == "cpu":
            return cls()
        return cls.of_gpu((device.memory_stats() or {}).get("bytes_limit", UNKNOWN_MEMORY))

    @classmethod
    def of_gpu(cls, memory: int) -> "Sizes":
        """For a device with so many bytes."""
        return cls(False, _power_of_two(MEMORY_SHARE * memory / (8 * ARRAYS_HELD)))

    def fitting(self, doubles: int, on_cpu: int, on_gpu: int) -> int:
        """How many things of so many `doubles` to take at once: a power of two, up to a limit."""
        return min(_power_of_two(self.doubles / max(doubles, 1)), on_cpu if self.is_cpu else on_gpu)

    def steps_together(self, entries: int) -> bool:
        return not self.is_cpu or entries < COSTLY_STEP

    def block(self, rows: int, variables: int, slots: int) -> int:
        """How many exact solves make a block."""
        if self.is_cpu:
            return 8 if 1000 <= rows * variables < COSTLY_STEP else 16
        return self.fitting((rows + slots) * (variables + slots), 0, 4096)


CPU = Sizes()


def _power_of_two(most: float) -> int:
    return 1 << max(int(most), 1).bit_length() - 1
