"""The market's rules and result as arrays, and the shapes that its modules share."""

from typing import Literal, NamedTuple, get_args

from jaxtyping import Bool, Float, Int, Real

from ftrjax.arrays import Array
from ftrjax.errors import InputError

# The types of right on sale in each state: obligations alone, options alone, or both.
STATES = ("obligation", "option", "choice")
OBLIGATION = STATES.index("obligation")
OPTION = STATES.index("option")
CHOICE = STATES.index("choice")

Method = Literal["nash", "joint", "truthful"]

Scalar = Float[Array, ""]
Index = Int[Array, ""]  # an index or a count
Flag = Bool[Array, ""]
Number = Real[Array, ""] | float
Numbers = Real[Array, "..."] | float  # broadcasts against the forecast

# The path design plays C games side by side, each among N players on one path.
ByPlayer = Float[Array, "*batch N C"]
PlayerMask = Bool[Array, "*batch N C"]
ByGame = Float[Array, "*batch 1 C"]
GameMask = Bool[Array, "*batch 1 C"]


def check_method(method: str) -> None:
    if method not in get_args(Method):
        raise InputError(f"method {method!r} is unknown. Choose nash, joint or truthful.")


def states_played(method: Method) -> int:
    """How many of the `STATES`, from the first, a method solves. A cartel has no `choice` state."""
    return CHOICE if method == "joint" else len(STATES)


class Rules(NamedTuple):
    """The numbers of an auction that do not come from its forecast."""

    risk_aversion: Numbers  # broadcasts against [..., N players, K paths]
    reserve_price: Numbers  # $/MWh; broadcasts likewise
    capacity: Numbers  # the share of the exposures, or of the ratings, that is on sale


class Equilibrium(NamedTuple):
    """The players' bids and the auction's outcome, in each of three states.

    The leading axes, `*states`, are any scenario axes and then the 3 states: all hold obligations,
    all hold options, or each has the choice. There are N players and K paths. Numbers are 0 where a
    player is not `active`.

    Args:
        active: False where the player stays out of the path's auction.
        is_option: Whether it bids for an option rather than an obligation.
        value: $/MWh that the right is worth to it, and its highest bid.
        floor: $/MWh, its lowest bid and the lowest price that it pays.
        min_mw: MW awarded whatever it bids, if all minimums fit. 0 under the network design.
        max_mw: MW that it bids for.
        bid: $/MWh.
        award_mw: MW won.
        price: $/MWh paid.
        profit: Expected profit in $/h.
        regret: The most $/h that it could gain by other bids. A lower bound where not `checked`.
        stake: $/h, `value * max_mw` summed over paths, by the higher value if it has a choice.
        checked: Whether an exact method has settled if the regret is small.
        certified: Checked, and `regret <= 0.001 * stake + 1e-6`.
        status: A `Status`, of the solves inside the market.

    Example:
        >>> import jax, ftrjax
        >>> study = ftrjax.load_study("eight-bus")
        >>> market = jax.jit(ftrjax.simulate)(study, study.grid.load).equilibrium
        >>> market.certified.all(axis=-1).tolist()  # in each state
        [True, True, True]
    """

    active: Bool[Array, "*states N K"]
    is_option: Bool[Array, "*states N K"]
    value: Float[Array, "*states N K"]
    floor: Float[Array, "*states N K"]
    min_mw: Float[Array, "*states N K"]
    max_mw: Float[Array, "*states N K"]
    bid: Float[Array, "*states N K"]
    award_mw: Float[Array, "*states N K"]
    price: Float[Array, "*states N K"]
    profit: Float[Array, "*states N K"]
    regret: Float[Array, "*states N"]
    stake: Float[Array, "*states N"]
    checked: Bool[Array, "*states N"]
    certified: Bool[Array, "*states N"]
    status: Int[Array, " *states"]
