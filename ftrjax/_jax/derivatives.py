"""Derivatives of a search, which are taken where the search ended and not through its loop."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient


def with_derivative_at_result(
    search: Callable[[Any], tuple[Any, Any]], evaluate: Callable[[Any, Any, Any], Any], inputs: Any
) -> Any:
    """The result of `search(inputs)`, with the derivative of `evaluate`, in both modes.

    Args:
        search: Gives the result and the choices that led to it. It may hold any loop.
        evaluate: Gives the same result from the inputs, the result and those choices. It runs only
            when a derivative is taken.
        inputs: A pytree of all the arrays that the two functions depend on.
    """

    @jax.custom_jvp
    def result_of(inputs: Any) -> Any:
        result, _ = search(inputs)
        return result

    def result_and_tangent(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        result, choices = search(stop_gradient(primals[0]))
        leaves, structure = jax.tree.flatten(primals[0])
        leaf_tangents = jax.tree.leaves(tangents[0])

        # Tangents that are known to be 0 are left out, since the grid's own would be costly.
        moving = [k for k, each in enumerate(leaf_tangents) if not isinstance(each, SymbolicZero)]

        def of_moving_leaves(*values: Any) -> Any:
            by_place = dict(zip(moving, values, strict=True))
            moved = [by_place.get(k, leaf) for k, leaf in enumerate(leaves)]
            return evaluate(jax.tree.unflatten(structure, moved), result, choices)

        values = [leaves[k] for k in moving]
        return jax.jvp(of_moving_leaves, values, [leaf_tangents[k] for k in moving])

    result_of.defjvp(result_and_tangent, symbolic_zeros=True)
    return result_of(inputs)
