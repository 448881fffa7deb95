"""Fitted tolerances as the lines of a study file, with three types for each."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.calibrate.tolerances.unknowns import Unknowns
from ftrjax.io.players import Player

# The ends of a 95% range lie 1.96 standard deviations out. With a chance of 1 / (2 * 1.96 ** 2) at
# each, three types have the variance of the normal distribution that the range stands for.
CHANCES = (0.13, 0.74, 0.13)
# Where a range has no end, a type lies this factor beyond the middle one.
OPEN_FACTOR = 3
# Beyond this factor from a range's only end, an estimate is wherever the search came to rest.
FARTHEST_MIDDLE = 10


def study_lines(fit: pd.DataFrame, unknowns: Unknowns, players: Sequence[Player]) -> list[str]:
    """TOML for the rows of the table `fit`."""
    types = {
        int(holder): _as_toml(row)
        for row, holders in zip(fit.itertuples(), unknowns.holders, strict=True)
        for holder in np.flatnonzero(holders)
    }
    lines = []
    if traders := types.pop(len(players), None):
        lines += ["", "[forward]", f"trader_tolerance = {traders}"]

    # A study that lists one player has no others, so one that lists none must now list them all.
    lists_all = types and all(each.entry.model_fields_set == {"generators"} for each in players)
    for place, player in enumerate(players):
        if lists_all:
            lines += ["", "[[players]]", f"generators = {_literal(player.entry.generators)}"]
        elif place in types:
            lines += ["", "[[players]]  # add to its entry", f"name = {_literal(player.name)}"]
        if place in types:
            if player.entry.risk_tolerance_usd is not None:
                lines.append("# Remove its risk_tolerance_usd.")
            lines.append(f"risk_tolerance = {types[place]}")
    return lines[1:]


def three_types(estimate: float, lower: float, upper: float) -> tuple[float, float, float]:
    """The estimate between the ends of its range. An end of 0 or inf is replaced."""
    has_lower = lower > 0
    has_upper = np.isfinite(upper)
    middle = estimate
    if has_lower and not has_upper:
        middle = min(estimate, lower * FARTHEST_MIDDLE)
    if has_upper and not has_lower:
        middle = max(estimate, upper / FARTHEST_MIDDLE)
    lowest = lower if has_lower else middle / OPEN_FACTOR
    highest = upper if has_upper else middle * OPEN_FACTOR
    return lowest, middle, highest


def _as_toml(row: Any) -> str:
    """Types that are alike to three digits become one."""
    chances: dict[str, float] = {}
    for value, chance in zip(three_types(row.estimate, row.lower, row.upper), CHANCES, strict=True):
        text = np.format_float_positional(value, 3, unique=False, fractional=False, trim="-")
        chances[text] = round(chances.get(text, 0.0) + chance, 2)
    values = ", ".join(chances)
    if len(chances) == 1:
        return values
    return f"{{ values = [{values}], chances = {list(chances.values())} }}"


def _literal(value: Any) -> str:
    """JSON's strings and lists are TOML's too."""
    return json.dumps(value, ensure_ascii=False)
