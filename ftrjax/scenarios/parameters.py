"""The parameters that users name, as directions in which a study and its loads can move.

A name is a kind, such as "deviation", or one member of a kind, such as "risk_aversion[G2]".

Shapes: P parameters, B buses.
"""

import itertools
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


FULL_WIDTH_UP_TO = 2048  # scenarios; with more, the differences narrow

# A mean jumps if a step of `TINY` times the usual width moves it by `JUMP_SHARE` of what the whole
# width moves a scenario, on average.
TINY = 1e-3
JUMP_SHARE = 0.05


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
    "deviation": Kind(step=0.01, narrowing=1.0, valid=(0, 1), searched=(0, 0.5)),
    "up_probability": Kind(step=0.05, narrowing=0.3, valid=(0, 1), searched=(0, 1)),
    "reserve_price": Kind(step=0.1, narrowing=0.3, valid=(0, np.inf), searched=(0, np.inf)),
    "capacity": Kind(step=0.01, narrowing=0.03, valid=(0, np.inf), searched=(0, 2)),
    "risk_aversion": Kind(step=0.1, narrowing=0.3, valid=(-1, np.inf), searched=(0, 10)),
    "load": Kind(step=0.01, narrowing=0.3, valid=(-np.inf, np.inf), searched=(0.5, 1.5)),
}
STUDY_FIELDS = tuple(kind for kind in KINDS if kind != "load")  # the kinds that a `Study` holds
ONE_BY_ONE = ("risk_aversion", "load")  # the bare name stands for each member in turn
MARKET_ONLY = ("reserve_price", "capacity", "risk_aversion")  # these leave the forecast alone

_NAME = re.compile(r"(?P<kind>\w+)(?:\[(?P<member>.+)\])?", re.DOTALL)
_BETWEEN_NAMES = re.compile(r",(?![^\[]*\])")  # a comma, unless it is inside a member's brackets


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
        up = min(self.width, high - self.value)
        down = max(-self.width, low - self.value)
        return up, down


class _Members(NamedTuple):
    """The buses, players or paths that each have a number of one kind."""

    labels: list[str]  # none for a kind that is a single number
    values: HostArray
    has_effect: HostArray  # False for a bus without load, which is not probed


def select(
    names: str | Sequence[str], inputs: StudyInput, path_names: Sequence[str], option: str
) -> list[Parameter]:
    """The parameters for these `names`, each once. Errors name the command's `option`."""
    chosen: dict[str, Parameter] = {}
    for name in listed_names(names, option):
        for parameter in _named(name, inputs, path_names, option):
            chosen.setdefault(parameter.name, parameter)
    return list(chosen.values())


def check_names(names: str | Sequence[str], inputs: StudyInput, option: str) -> None:
    """Refuse bad names early. Default paths are not known yet, so those wait for `select`."""
    known = [name for name in listed_names(names, option) if not name.startswith("reserve_price[")]
    if known:
        select(known, inputs, [path.name for path in inputs.paths], option)


def listed_names(names: str | Sequence[str], option: str) -> list[str]:
    """The names one by one, also where commas join them."""
    if len(names) == 0:
        raise InputError(f"Name a parameter with {option}. Choose from: {', '.join(KINDS)}.")
    texts = [names] if isinstance(names, str) else names
    listed: list[str] = []
    for text in texts:
        listed.extend(name.strip() for name in _BETWEEN_NAMES.split(text))
    return listed


def directions(parameters: Sequence[Parameter], study: "Study") -> dict[str, HostArray]:
    """For each kind, how its values move for one unit of each parameter: [P, ...]."""
    moves = {}
    for kind in KINDS:
        values = getattr(study, kind) if kind in STUDY_FIELDS else study.grid.load
        moves[kind] = np.zeros((len(parameters), *np.shape(values)))
    for row, parameter in enumerate(parameters):
        of_kind = moves[parameter.kind]
        of_kind[row] = parameter.members.reshape(of_kind.shape[1:])
    return moves


def moved(study: "Study", moves: dict[str, HostArray], by: HostArray) -> tuple["Study", HostArray]:
    """The study with its parameters changed `by` [P], and the MW [B] to add to its loads."""
    changes = {kind: getattr(study, kind) + by @ moves[kind] for kind in STUDY_FIELDS}
    return study.replace(**changes), by @ moves["load"]


def _named(
    name: str, inputs: StudyInput, path_names: Sequence[str], option: str
) -> list[Parameter]:
    """The parameters that one name stands for."""
    place = f"{option} {quoted(name)}"
    match = _NAME.fullmatch(name)
    if not match or match["kind"] not in KINDS:
        hint = suggestion(name.partition("[")[0], KINDS)
        raise InputError(f"{place}: there is no such parameter. {hint}")
    kind = match["kind"]
    label = match["member"]
    members = _members(kind, inputs, path_names)

    if label is None and kind in ONE_BY_ONE:
        labels = itertools.compress(members.labels, members.has_effect)
        return [_one_member(kind, each, members) for each in labels]
    if label is None:
        return [_parameter(kind, kind, members.has_effect, members.values)]

    if label not in members.labels:
        hint = _member_hint(kind, label, members.labels)
        raise InputError(f"{place}: there is no {quoted(label)}. {hint}")
    parameter = _one_member(kind, label, members)
    if kind == "load" and not members.has_effect[parameter.members].all():
        raise InputError(
            f"{place}: that bus has no load, so it is not probed. "
            "Give it a small load in the case or in --loads."
        )
    return [parameter]


def _member_hint(kind: str, label: str, labels: list[str]) -> str:
    """What to write instead of a `label` that the kind does not have."""
    if not labels:
        return f"Write {kind} alone."
    if kind in ("risk_aversion", "reserve_price"):
        return suggestion(label, labels)
    return f"Give the number of a bus: {listing(labels)}."


def _members(kind: str, inputs: StudyInput, path_names: Sequence[str]) -> _Members:
    if kind == "capacity":
        return _all_with_effect([], [inputs.capacity])
    if kind == "risk_aversion":
        return _all_with_effect(inputs.player_names, inputs.risk_aversion)
    if kind == "reserve_price":
        own_prices = [path.reserve_price for path in inputs.paths]
        return _all_with_effect(path_names, own_prices or [inputs.reserve_price] * len(path_names))

    # The other kinds are by bus. One that has a load only in the table of scenarios takes its mean.
    load = inputs.grid.load
    if isinstance(inputs.scenarios, Listed):
        load = np.where(load != 0, load, inputs.scenarios.loads.mean(axis=0))
    return _Members(
        labels=[str(bus) for bus in inputs.bus_numbers],
        values=load if kind == "load" else getattr(inputs, kind),
        has_effect=load != 0,
    )


def _all_with_effect(labels: Sequence[str], values: HostArray) -> _Members:
    return _Members(
        labels=list(labels), values=np.array(values, float), has_effect=np.ones(len(values), bool)
    )


def _one_member(kind: str, label: str, members: _Members) -> Parameter:
    is_member = np.array(members.labels) == label
    return _parameter(f"{kind}[{label}]", kind, is_member, members.values)


def _parameter(name: str, kind: str, is_member: HostArray, of_all: HostArray) -> Parameter:
    """The parameter that moves these members together. `of_all` are the whole kind's values."""
    values = of_all[is_member] if is_member.any() else np.zeros(1)
    least = values.min()
    most = values.max()
    value = float(least + (values - least).mean())  # unlike a plain mean, exact if all are equal

    # The members keep their distances from the mean, so the outermost ones limit its range.
    low, high = KINDS[kind].valid
    low = low + (value - least)
    high = high - (most - value)

    step = KINDS[kind].step
    if kind == "load":
        step *= abs(value)
    if value + step > high:
        step = -step
    return Parameter(
        name=name, kind=kind, members=is_member, value=value, valid=(low, high), step=step
    )
