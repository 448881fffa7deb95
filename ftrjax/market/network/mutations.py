"""How each trial differs from its parent, in the evolutionary search for a best response.

The schedule is drawn once with a fixed seed, so the search is a pure function of the game.

Shapes: K paths, P = 2K products and C trials, in each of the generations.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ftrjax.arrays import Array

TRIALS = 32  # a power of two
GENERATIONS = 8

# On how many paths a trial changes its award and its type, on average, and on at most what share
_AWARDS_REDRAWN = 2.5
_TYPES_FLIPPED = 1.5
_MOST_CHANGED = 0.5

_LEAST_OUTBIDDING = 1e-3  # the smallest markup of a trial that outbids the present prices


class Mutations(NamedTuple):
    """The changes that make a generation's trials from their parents."""

    from_best: Bool[Array, " *generations"]  # whether the parent is the best trial, or the last one
    is_redrawn: Bool[Array, "*generations P C"]  # whether the award is new, or the parent's
    share: Float[Array, "*generations P C"]  # of `max_mw`, that a new award is
    markup: Float[Array, "*generations P C"]  # on the parent's price, for the bid that seeks it
    is_flipped: Bool[Array, "*generations K C"]  # whether the path changes its type of right


def schedule(paths: int) -> Mutations:
    """The mutations of every generation.

    The generations alternate. One mutates the best trial so far, and the next moves each of those
    trials to an adjacent critical region.
    """
    random = np.random.default_rng(0)
    shape = (GENERATIONS, paths, TRIALS)
    from_best = np.arange(GENERATIONS) % 2 == 0
    is_redrawn = random.random(shape) < min(_MOST_CHANGED, _AWARDS_REDRAWN / paths)
    share = np.clip(2 * random.random(shape) - 0.5, 0, 1)  # a quarter are 0, and a quarter are 1
    is_flipped = random.random(shape) < min(_MOST_CHANGED, _TYPES_FLIPPED / paths)
    markup = np.ones(shape)

    # The first generation tries all or nothing on each path, by the binary digits of each trial's
    # number. With more paths than digits, several paths share one.
    corners = min(2**paths, TRIALS)
    digit = np.arange(paths)[:, None] % int(np.log2(TRIALS))
    is_redrawn[0] = True
    share[0, :, :corners] = (np.arange(corners) >> digit) & 1
    is_flipped[0, :, :corners] = False

    # A trial without mutations only steps to the adjacent region. The first of each later
    # generation is one, and so are all those that do not start from the best.
    for unchanged in (np.s_[1:, :, 0], ~from_best):
        is_redrawn[unchanged] = False
        is_flipped[unchanged] = False

    # In the later generations from the best, half the trials outbid the present prices by ever
    # more. They reach the thin regions at the edge of what the grid can carry, which random awards
    # miss.
    outbidding = np.s_[2::2, :, TRIALS // 2 :]
    markup[outbidding] = np.geomspace(_LEAST_OUTBIDDING, 1, TRIALS // 2, endpoint=False)
    is_redrawn[outbidding] = True
    share[outbidding] = 1.0
    is_flipped[outbidding] = False

    both_types = (1, 2, 1)
    return Mutations(
        from_best=from_best,
        is_redrawn=np.tile(is_redrawn, both_types),
        share=np.tile(share, both_types),
        markup=np.tile(markup, both_types),
        is_flipped=is_flipped,
    )
