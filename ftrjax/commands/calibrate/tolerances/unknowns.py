"""The tolerances that `--fit` names, and where each is searched for.

Shapes: P unknowns, N players.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftrjax.commands.calibrate.bounds import Bounds, Box
from ftrjax.errors import InputError
from ftrjax.io.names import quoted, suggestion
from ftrjax.scenarios.parameters import listed_names

TRADERS = "trader_tolerance"
EACH_PLAYER = "risk_tolerance"
COMMON = "common_tolerance"  # one for all the players that are not fitted by name
SEARCHED_FACTOR = 1000  # by default, each way from the study's own value


class Unknowns(NamedTuple):
    """The holders are the players and then the traders. Each has at most one unknown."""

    names: list[str]  # [P]
    holders: np.ndarray  # [P, N + 1] True for those whose tolerance it is

    def put_into(self, tolerances: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The holders' `tolerances` [N + 1], with the unknowns at their `values` [P]."""
        return np.where(self.holders.any(axis=0), values @ self.holders, tolerances)

    def typical_logs(self, tolerances: np.ndarray) -> np.ndarray:
        """[P] the mean logarithm of its holders' `tolerances` [periods, N + 1]."""
        return self.holders @ np.log(tolerances).mean(axis=0) / self.holders.sum(axis=1)


def names_a_tolerance(fit: str | Sequence[str]) -> bool:
    """A misspelt one counts too, so that its error suggests the right name."""
    return any("toler" in name.partition("[")[0].lower() for name in listed_names(fit, "--fit"))


def choose_unknowns(fit: str | Sequence[str], players: Sequence[str]) -> Unknowns:
    of_holders = [*(f"{EACH_PLAYER}[{player}]" for player in players), TRADERS]
    names = []
    for name in listed_names(fit, "--fit"):
        if name not in (*of_holders, EACH_PLAYER, COMMON):
            raise InputError(f"--fit {quoted(name)}: {_why_unknown(name, of_holders)}")
        names += of_holders[:-1] if name == EACH_PLAYER else [name]
    names = list(dict.fromkeys(names))

    holders = np.array(names)[:, None] == np.array(of_holders)
    if COMMON in names:
        others = ~holders.any(axis=0)[:-1]
        if not others.any():
            raise InputError(f"--fit {COMMON}: every player is fitted by name. Leave it out.")
        holders[names.index(COMMON), :-1] = others
    return Unknowns(names=names, holders=holders)


def _why_unknown(name: str, of_holders: list[str]) -> str:
    if name.startswith(f"{EACH_PLAYER}["):
        return f"there is no such player. {suggestion(name, of_holders[:-1])}"
    return (
        "a fit of the forward auction takes only its tolerances. "
        f"{suggestion(name, [TRADERS, EACH_PLAYER, COMMON])}"
    )


def check_bounds(unknowns: Unknowns, bounds: Bounds) -> None:
    known = [*unknowns.names, *(name.partition("[")[0] for name in unknowns.names)]
    for name, (low, high) in bounds.items():
        if name not in known:
            raise InputError(f"--bounds {quoted(name)}: is not fitted. {suggestion(name, known)}")
        if not 0 < low < high < np.inf:
            raise InputError(
                f"--bounds for {quoted(name)}: {low:g} to {high:g} is no range to search. Give a"
                " finite one above 0, such as 100:50000."
            )


def search_box(unknowns: Unknowns, bounds: Bounds, own_logs: np.ndarray) -> Box:
    """In logarithms: the user's `bounds` where given, and otherwise far around the own values."""
    lower = own_logs - np.log(SEARCHED_FACTOR)
    upper = own_logs + np.log(SEARCHED_FACTOR)
    for index, name in enumerate(unknowns.names):
        if given := bounds.get(name) or bounds.get(name.partition("[")[0]):
            lower[index], upper[index] = np.log(given)
    return Box(lower=lower, upper=upper)
