"""Scale a problem to unit size, and perturb it so that its optimum and multipliers are unique.

The scaling takes one pass. All variables share one unit, their typical width. All costs share one
too, the typical marginal cost. Each row is equilibrated, so that its largest entry is 1.

Two tiny perturbations then decide which active set is the answer. The numbers that the solver
returns are those of the unperturbed problem on that set.

- Tikhonov regularisation. A variable of linear cost gets the further cost
  `TIE / width * (x - origin)**2 / 2`, so variables of equal cost fill equal fractions.
- Each row's bounds are eased by `EASE`. That is a small cost on the row's multiplier in the dual
  problem, so of several valid multipliers the lowest stand.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from ftrjax._jax.fusion import fused_excesses
from ftrjax.arrays import Array
from ftrjax.solver.types import QP, Penalty

TIE = 1e-8  # how far the regularisation raises a marginal cost over the variable's whole width
EASE = 1e-9
EASE_EQUALITY = 3e-11  # far less, so that the inequalities' multipliers are lowered first

# In the regularisation, a scaled width is clipped to this range. That keeps the added curvature
# finite for a fixed variable, and positive for an unbounded one.
NARROWEST = 1e-12
WIDEST = 1e3

FIXED_WIDTH = 1e-9  # a variable no wider than this tells nothing about the problem's size
SMALLEST_ROW = 1e-4  # of the largest; a row of mere rounding errors must not be blown up to 1


class Units(NamedTuple):
    """The three units of a `Scaled`."""

    x: Float[Array, ""]
    dual: Float[Array, ""]
    row: Float[Array, " m"]


class Scaled(NamedTuple):
    """A problem in which typical widths, typical costs and each row's largest entry are 1."""

    qp: QP
    origin: Float[Array, " n"]  # ties are filled from here: the lower bound, if it is finite
    tie_curvature: Float[Array, " n"]  # what the regularisation adds
    ease: Float[Array, " m"]  # how far each row's bounds are eased
    x_unit: Float[Array, ""]  # original x = x_unit * scaled x
    dual_unit: Float[Array, ""]  # original bound_dual = dual_unit * scaled bound_dual
    row_unit: Float[Array, " m"]  # original row = row_unit * scaled row
    penalty: Penalty = None

    @property
    def units(self) -> Units:
        return Units(x=self.x_unit, dual=self.dual_unit, row=self.row_unit)

    def shifted(self, shift: Float[Array, " m"]) -> "Scaled":
        """The same problem with both bounds of each row raised by the scaled `shift`."""
        qp = self.qp._replace(
            row_lower=self.qp.row_lower + shift,
            row_upper=self.qp.row_upper + shift,
        )
        return self._replace(qp=qp)

    def perturbed(self) -> QP:
        """The strictly convex problem whose active set is sought. It carries no derivative."""
        qp = self.qp._replace(
            curvature=self.qp.curvature + self.tie_curvature,
            cost=self.qp.cost - self.tie_curvature * self.origin,
            row_lower=self.qp.row_lower - self.ease,
            row_upper=self.qp.row_upper + self.ease,
        )
        return stop_gradient(qp)


def scale(
    qp: QP,
    row_weight: Float[Array, " m"] | float = 1.0,
    penalty: Penalty = None,
    unit: Units | None = None,
) -> Scaled:
    """Scale a problem, and choose its perturbations.

    Args:
        qp: The problem in its original units.
        row_weight: Of several valid multipliers, those with the lowest sum by these weights stand.
        penalty: The penalties of soft rows. An equality is hard whatever its penalty.
        unit: Another problem's units, so that the two can share factors and shifts.
    """
    qp = QP._make(jnp.asarray(part, float) for part in qp)
    width = qp.upper - qp.lower
    finite_upper = jnp.where(jnp.isfinite(qp.upper), qp.upper, 0.0)
    origin = jnp.where(jnp.isfinite(qp.lower), qp.lower, finite_upper)
    if unit is None:
        unit = _choose_units(stop_gradient(qp), stop_gradient(origin))

    scaled = QP(
        curvature=qp.curvature * (unit.x / unit.dual),
        cost=qp.cost / unit.dual,
        lower=qp.lower / unit.x,
        upper=qp.upper / unit.x,
        matrix=qp.matrix / unit.row[:, None],
        row_lower=qp.row_lower / (unit.row * unit.x),
        row_upper=qp.row_upper / (unit.row * unit.x),
    )

    # A variable with enough curvature of its own has no tie to break.
    tie_curvature = TIE / jnp.clip(width / unit.x, NARROWEST, WIDEST)
    tie_curvature = jnp.where(scaled.curvature > tie_curvature, 0.0, tie_curvature)

    is_equality = qp.row_lower == qp.row_upper
    ease = jnp.where(is_equality, EASE_EQUALITY, EASE * row_weight / unit.row)
    if penalty is not None:
        penalty = jnp.where(is_equality, jnp.inf, penalty * unit.row / unit.dual)

    return Scaled(
        qp=scaled,
        origin=origin / unit.x,
        tie_curvature=tie_curvature,
        ease=ease,
        x_unit=unit.x,
        dual_unit=unit.dual,
        row_unit=unit.row,
        penalty=penalty,
    )


def _choose_units(qp: QP, origin: Float[Array, " n"]) -> Units:
    width = qp.upper - qp.lower
    x_unit = _typical_width(width)

    typical_x = origin + jnp.minimum(width, x_unit) / 2
    marginal_cost = jnp.abs(qp.cost + qp.curvature * typical_x)
    dual_unit = _mean_or_one(marginal_cost, where=(width > 0) & (marginal_cost > 0))

    most_positive, most_negative = fused_excesses([qp.matrix, -qp.matrix], 1)
    largest_entry = jnp.maximum(most_positive, most_negative)
    smallest_unit = SMALLEST_ROW * jnp.max(largest_entry, initial=0)
    row_unit = jnp.where(largest_entry > 0, jnp.maximum(largest_entry, smallest_unit), 1)
    return Units(x=x_unit, dual=dual_unit, row=row_unit)


def _typical_width(width: Float[Array, " n"]) -> Float[Array, ""]:
    """The mean width, leaving out stand-ins for infinity that dwarf the geometric mean."""
    is_usable = jnp.isfinite(width) & (width > FIXED_WIDTH)
    log_width = jnp.log(jnp.where(is_usable, width, 1.0))
    geometric_mean = jnp.exp(_mean_or_one(log_width, where=is_usable))
    return _mean_or_one(width, where=is_usable & (width <= WIDEST * geometric_mean))


def _mean_or_one(values: Float[Array, " n"], where: Bool[Array, " n"]) -> Float[Array, ""]:
    """The mean of the chosen values, or 1 if none is chosen."""
    count = jnp.sum(where)
    total = jnp.sum(jnp.where(where, values, 0.0))
    return jnp.where(count > 0, total / jnp.maximum(count, 1), 1.0)
