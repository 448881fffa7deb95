"""The rule that chooses among several sets of shadow prices that support the same awards.

The set with the lowest sum stands. Where limits bind together, as lines in series do, many sets
have that sum and give different prices to other rights. So the sum is weighted:

    minimise  sum(weight * shadow price),  with each weight between 1 and 1 + SPREAD

The weights are irregular, which leaves one lowest set. Each is a hash of the limit's *marker flow*,
its flow under a fixed pattern of injections that is itself a hash of the bus numbers. A weight thus
depends on the limit's shift factors at all buses, and on nothing else: not on the bids, nor on the
order or names of lines, contingencies and interfaces. Limits with the same shift factors have the
same weight, so it makes no difference how often a limit is listed.

Shapes: B buses.
"""

import numpy as np
from jaxtyping import Float, Int

SPREAD = 0.2

# Large enough that near neighbours get unrelated values, and small enough to keep rounding small.
_BUS_FREQUENCY = 1e5
_FLOW_FREQUENCY = 1e3


def marker_injections(bus_numbers: Int[np.ndarray, " B"]) -> Float[np.ndarray, " B"]:
    """MW between -1 and 1 at each bus. They tell apart the limits even of a symmetric grid."""
    return np.sin(_BUS_FREQUENCY * np.cbrt(bus_numbers + 0.5))


def tie_weights(
    marker_flow: Float[np.ndarray, "*limits"], block: Int[np.ndarray, "*limits"] | int
) -> Float[np.ndarray, "*limits"]:
    """The weights of limits with these marker flows, in these blocks of hours.

    The hash is continuous, so that rounding cannot make it jump. It is the same in both directions.
    And it is curved, or limits whose rows add up to another's might have weights that do so too.
    """
    phase = _FLOW_FREQUENCY * np.sqrt(1 + block + marker_flow**2)
    triangle_wave = np.abs(phase % 2 - 1)
    return 1 + SPREAD * triangle_wave
