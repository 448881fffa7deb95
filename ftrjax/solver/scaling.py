"""Bring a problem to unit size, and make its optimum and its multipliers unique.

Two tiny perturbations decide which active set is the answer. The numbers returned are then
those of the unperturbed problem on that set.

- Variables of linear cost get a curvature of `TIE / width`, so equal costs fill equal fractions.
- Row bounds are eased by `EASE`, so of several multipliers the lowest stand.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from ftrjax._jax.fusion import fused_excesses
from ftrjax.arrays import Array
from ftrjax.solver.types import QP, Penalty

TIE = 1e-8
EASE = 1e-9
EASE_EQUALITY = 3e-11
WIDEST = 1e3  # widths beyond this, infinite ones included, count as this in a tie


class Scaled(NamedTuple):
    """A problem in which typical widths, typical costs and each row's largest entry are 1."""

    qp: QP
    origin: Float[Array, " n"]  # ties are filled from here: the lower bound, if finite
    tie: Float[Array, " n"]  # curvature added to break ties
    ease: Float[Array, " m"]  # how far each row's bounds are eased
    x_unit: Float[Array, ""]  # original x = x_unit * scaled x
    dual_unit: Float[Array, ""]  # original bound_dual = dual_unit * scaled bound_dual
    row_unit: Float[Array, " m"]  # original row = row_unit * scaled row
    penalty: Penalty = None

    def shifted(self, shift: Float[Array, " m"]) -> "Scaled":
        """The same problem with both bounds of each row raised by the scaled `shift`."""
        qp = self.qp
        return self._replace(
            qp=qp._replace(row_lower=qp.row_lower + shift, row_upper=qp.row_upper + shift)
        )

    def perturbed(self) -> QP:
        """The strictly convex problem whose active set is sought. It carries no derivative."""
        qp = self.qp
        return stop_gradient(
            qp._replace(
                curvature=qp.curvature + self.tie,
                cost=qp.cost - self.tie * self.origin,
                row_lower=qp.row_lower - self.ease,
                row_upper=qp.row_upper + self.ease,
            )
        )


def scale(
    qp: QP,
    row_weight: Float[Array, " m"] | float = 1.0,
    penalty: Penalty = None,
    like: Scaled | None = None,
) -> Scaled:
    """Scale `qp`, or put it in the units of a problem that it is `like`.

    Among equal multipliers, the lowest sum weighted by `row_weight` will stand. Equalities are
    hard whatever their `penalty`.
    """
    qp = QP(*(jnp.asarray(part, float) for part in qp))
    width = qp.upper - qp.lower
    origin = jnp.where(
        jnp.isfinite(qp.lower), qp.lower, jnp.where(jnp.isfinite(qp.upper), qp.upper, 0.0)
    )
    if like is None:
        x_unit, dual_unit, row_unit = _units(*stop_gradient((qp, origin)))
    else:
        x_unit, dual_unit, row_unit = like.x_unit, like.dual_unit, like.row_unit
    curvature = qp.curvature * (x_unit / dual_unit)
    tie = TIE / jnp.clip(width / x_unit, 1e-12, WIDEST)
    ease = jnp.where(qp.row_lower == qp.row_upper, EASE_EQUALITY, EASE * row_weight / row_unit)
    scaled = QP(
        curvature,
        qp.cost / dual_unit,
        qp.lower / x_unit,
        qp.upper / x_unit,
        qp.matrix / row_unit[:, None],
        qp.row_lower / (row_unit * x_unit),
        qp.row_upper / (row_unit * x_unit),
    )
    tie = jnp.where(curvature > tie, 0.0, tie)
    if penalty is not None:
        penalty = jnp.where(qp.row_lower == qp.row_upper, jnp.inf, penalty * row_unit / dual_unit)
    return Scaled(scaled, origin / x_unit, tie, ease, x_unit, dual_unit, row_unit, penalty)


def _units(
    qp: QP, origin: Float[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, " m"]]:
    """Those of x, of the bounds' multipliers and of the rows."""
    width = qp.upper - qp.lower
    x_unit = _typical_width(width)
    marginal = jnp.abs(qp.cost + qp.curvature * (origin + jnp.minimum(width, x_unit) / 2))
    largest = jnp.maximum(*fused_excesses([qp.matrix, -qp.matrix], 1))
    row_unit = jnp.where(largest > 0, jnp.maximum(largest, 1e-4 * jnp.max(largest, initial=0)), 1)
    return x_unit, _mean(marginal, (width > 0) & (marginal > 0)), row_unit


def _typical_width(width: Float[Array, " n"]) -> Float[Array, ""]:
    """The mean width, leaving out stand-ins for infinity that dwarf the geometric mean."""
    usable = jnp.isfinite(width) & (width > 1e-9)
    geometric = jnp.exp(_mean(jnp.log(jnp.where(usable, width, 1.0)), usable))
    return _mean(width, usable & (width <= WIDEST * geometric))


def _mean(values: Float[Array, " n"], where: Bool[Array, " n"]) -> Float[Array, ""]:
    count = jnp.sum(where)
    return jnp.where(count > 0, jnp.sum(jnp.where(where, values, 0.0)) / jnp.maximum(count, 1), 1.0)
