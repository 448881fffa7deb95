"""Sums by group, as gathers. On a CPU, XLA runs a scatter as a slow loop over its indices."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ftrjax.arrays import Array


def group_members(group: Int[np.ndarray, " items"], count: int) -> Int[np.ndarray, "count most"]:
    """The items in each of `count` groups, padded with -1. An item of group -1 is in none."""
    items = np.flatnonzero(group >= 0)
    items = items[np.argsort(group[items], kind="stable")]
    sizes = np.bincount(group[items], minlength=count)
    rank = np.arange(len(items)) - (np.cumsum(sizes) - sizes)[group[items]]
    members = np.full((count, sizes.max(initial=1)), -1)
    members[group[items], rank] = items
    return members


def group_sums(
    rows: Float[Array, "items n"], members: Int[Array, "count most"]
) -> Float[Array, "count n"]:
    """The sum of each group's `rows`, given its `group_members`."""
    return jnp.sum(jnp.where(members[..., None] >= 0, jnp.asarray(rows)[members], 0.0), axis=1)
