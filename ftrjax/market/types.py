"""The market's result as arrays. Shapes: 3 states, N players, K paths."""

from typing import Literal, NamedTuple, get_args

from ftrjax.errors import InputError
from ftrjax.grid.types import Array

STATES = ("obligation", "option", "choice")
Method = Literal["nash", "joint", "truthful"]


def check_method(method: str) -> None:
    if method not in get_args(Method):
        raise InputError(f"method {method!r} is unknown. Choose nash, joint or truthful.")


class Equilibrium(NamedTuple):
    """Bids and what they lead to, in the order of `STATES`. Numbers are 0 where not `active`."""

    active: Array  # [..., 3, N, K] bool, False where the player stays out
    is_option: Array  # [..., 3, N, K] bool
    value: Array  # [..., 3, N, K] $/MWh
    floor: Array  # [..., 3, N, K] $/MWh
    min_mw: Array  # [..., 3, N, K]
    max_mw: Array  # [..., 3, N, K]
    bid: Array  # [..., 3, N, K] $/MWh
    award_mw: Array  # [..., 3, N, K]
    price: Array  # [..., 3, N, K] $/MWh
    profit: Array  # [..., 3, N, K] $/h
    regret: Array  # [..., 3, N] $/h; only a lower bound where not `checked`
    stake: Array  # [..., 3, N] $/h
    checked: Array  # [..., 3, N] bool, an exact method has settled whether the regret is small
    certified: Array  # [..., 3, N] bool, checked and regret <= 0.001 * stake + 1e-6
    status: Array  # [..., 3] a `Status`, of the solves inside the market
