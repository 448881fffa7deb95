"""The parameters that users name, as directions in which a study and its loads can move."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.errors import InputError
from ftrjax.io.names import listing, quoted, suggestion
from ftrjax.io.scenarios import Listed
from ftrjax.io.studies import StudyInput

if TYPE_CHECKING:
    from ftrjax.study import Study


class Kind(NamedTuple):
    """What a family of parameters has in common."""

    step: float  # of a finite change; for a load, as a share of it
    narrowing: float  # the share of that step, either way, over which the slope of a mean is taken
    valid: tuple[float, float]
    searched: tuple[float, float]  # by a calibration; for a load, as multiples of it

    def width_share(self, scenarios: int) -> float:
        """More scenarios allow a narrower difference, which a bend in the mean biases less."""
        return self.narrowing * min(FULL_WIDTH_UP_TO / scenarios, 1) ** (1 / 3)


KINDS = {
    "deviation": Kind(0.01, 1.0, (0, 1), (0, 0.5)),
    "up_probability": Kind(0.05, 0.3, (0, 1), (0, 1)),
    "reserve_price": Kind(0.1, 0.3, (0, np.inf), (0, np.inf)),
    "capacity": Kind(0.01, 0.03, (0, np.inf), (0, 2)),
    "risk_aversion": Kind(0.1, 0.3, (-1, np.inf), (0, 10)),
    "load": Kind(0.01, 0.3, (-np.inf, np.inf), (0.5, 1.5)),
}
FULL_WIDTH_UP_TO = 2048  # scenarios
TINY = 1e-3  # of that width. A mean jumps if so tiny a step moves it by as much as...
JUMP_SHARE = 0.05  # ...this share of what the whole width moves a scenario, on average
ONE_BY_ONE = ("risk_aversion", "load")  # the bare name stands for each member in turn
MARKET_ONLY = ("reserve_price", "capacity", "risk_aversion")  # these leave the forecast alone
_BETWEEN_NAMES = re.compile(r",(?![^\[]*\])")  # a member's name may hold a comma


class Parameter(NamedTuple):
    """One number. Moving it adds the same amount to each of its `members`."""

    name: str
    kind: str
    members: HostArray  # True for the buses, players or paths that it covers
    value: float  # the members' mean
    valid: tuple[float, float]  # where every member stays valid
    step: float  # a small but finite change that stays valid
    width: float = 0.0  # how far either way the slope of a mean is taken

    def sides(self) -> tuple[float, float]:
        """The changes by `width` up and down, as far as they stay valid."""
        low, high = self.valid
        return min(self.width, high - self.value), max(-self.width, low - self.value)


def select(
    names: str | Sequence[str], inputs: StudyInput, path_names: Sequence[str], option: str
) -> list[Parameter]:
    """The parameters for `names` such as "deviation" or "risk_aversion[G2]", each once."""
    chosen: dict[str, Parameter] = {}
    for name in listed_names(names, option):
        kind, member = _split(name, option)
        labels, values, present = _members(kind, inputs, path_names)
        if member is not None:
            if member not in labels:
                hint = _member_hint(kind, member, labels)
                raise InputError(f"{option} {quoted(name)}: there is no {quoted(member)}. {hint}")
            groups = {f"{kind}[{member}]": np.array(labels) == member}
        elif kind in ONE_BY_ONE:
            groups = {f"{kind}[{x}]": np.array(labels) == x for x in np.array(labels)[present]}
        else:
            groups = {kind: present}
        for label, members in groups.items():
            if kind == "load" and not present[members].all():
                raise InputError(
                    f"{option} {quoted(name)}: that bus has no load, so it is not probed. "
                    "Give it a small load in the case or in --loads."
                )
            chosen.setdefault(label, _parameter(label, kind, members, values[members]))
    return list(chosen.values())


def check_names(names: str | Sequence[str], inputs: StudyInput, option: str) -> None:
    """Refuse bad names early. Default paths are not known yet, so those wait for `select`."""
    known = [name for name in listed_names(names, option) if not name.startswith("reserve_price[")]
    if known:
        select(known, inputs, [path.name for path in inputs.paths], option)


def listed_names(names: str | Sequence[str], option: str) -> list[str]:
    """The names one by one, also where commas join them."""
    if not len(names):
        raise InputError(f"Name a parameter with {option}. Choose from: {', '.join(KINDS)}.")
    texts = [names] if isinstance(names, str) else names
    return [name.strip() for text in texts for name in _BETWEEN_NAMES.split(text)]


def directions(parameters: Sequence[Parameter], study: "Study") -> dict[str, HostArray]:
    """For each kind, [P, ...] how its values move for one unit of each parameter."""
    shapes = {k: np.shape(study.grid.load if k == "load" else getattr(study, k)) for k in KINDS}
    moves = {kind: np.zeros((len(parameters), *shape)) for kind, shape in shapes.items()}
    for row, parameter in enumerate(parameters):
        moves[parameter.kind][row] = parameter.members.reshape(shapes[parameter.kind])
    return moves


def moved(study: "Study", moves: dict[str, HostArray], by: HostArray) -> tuple["Study", HostArray]:
    """The study with its parameters changed `by` [P], and the MW [B] to add to its loads."""
    changes = {k: getattr(study, k) + by @ moves[k] for k in KINDS if k != "load"}
    return study.replace(**changes), by @ moves["load"]


def _split(name: str, option: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"(\w+)(?:\[(.+)\])?", name, re.S)
    if not match or match[1] not in KINDS:
        hint = suggestion(name.partition("[")[0], KINDS)
        raise InputError(f"{option} {quoted(name)}: there is no such parameter. {hint}")
    return match[1], match[2]


def _member_hint(kind: str, member: str, labels: list[str]) -> str:
    if not labels:
        return f"Write {kind} alone."
    if kind in ("risk_aversion", "reserve_price"):
        return suggestion(member, labels)
    return f"Give the number of a bus: {listing(labels)}."


def _members(
    kind: str, inputs: StudyInput, path_names: Sequence[str]
) -> tuple[list[str], HostArray, HostArray]:
    """The labels and values of a kind's members, and which of them have any part to play."""
    if kind == "capacity":
        return [], np.array([inputs.capacity]), np.ones(1, bool)
    if kind == "risk_aversion":
        return list(inputs.player_names), inputs.risk_aversion, np.ones(len(inputs.ownership), bool)
    if kind == "reserve_price":
        prices = [p.reserve_price for p in inputs.paths] or [inputs.reserve_price] * len(path_names)
        return list(path_names), np.array(prices, float), np.ones(len(path_names), bool)
    load = inputs.grid.load
    if isinstance(inputs.scenarios, Listed):
        load = np.where(load != 0, load, inputs.scenarios.loads.mean(axis=0))
    values = load if kind == "load" else getattr(inputs, kind)
    return [str(bus) for bus in inputs.bus_numbers], values, load != 0


def _parameter(name: str, kind: str, members: HostArray, values: HostArray) -> Parameter:
    values = values if values.size else np.zeros(1)
    step, _, (low, high), _ = KINDS[kind]
    value = float(values.min() + (values - values.min()).mean())  # exact where all are equal
    valid = (low + (value - values.min()), high - (values.max() - value))
    step *= abs(value) if kind == "load" else 1
    return Parameter(name, kind, members, value, valid, step if value + step <= valid[1] else -step)
