"""A study of published prices, which has no grid: its files, paths, players and term."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ftrjax.errors import InputError
from ftrjax.io.deliveries import DeliveriesInput, read_deliveries
from ftrjax.io.names import printable, refuse_repeats, table_name
from ftrjax.io.players import Player, read_players_without_grid
from ftrjax.io.study_file import ForwardSection, StudyFile
from ftrjax.io.study_parsing import OpenedStudy
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.term.calendar import named_market
from ftrjax.io.term.options import TermInput, TermOptions, read_term_input

_KEYS_OF_A_GRID = ("hubs", "dispatch", "risk", "auction", "scenarios")


@dataclass(frozen=True, eq=False, kw_only=True)
class PriceStudy:
    name: str  # as messages give it
    prices: list[TableSource]
    paths: pd.DataFrame  # `path, source, sink`; empty if the study lists none
    players: tuple[Player, ...]
    deliveries: DeliveriesInput
    term: TermInput
    forward: ForwardSection
    settings: dict[str, Any]  # the study as resolved, ready for JSON
    hashes: dict[str, str]

    @cached_property
    def player_names(self) -> tuple[str, ...]:
        return tuple(player.name for player in self.players)


def read_price_study(study: OpenedStudy, options: TermOptions) -> PriceStudy:
    """The prices themselves are read later, once it is known at which points."""
    keys = study.keys
    assert keys.prices
    prices = [study.folder / each if isinstance(each, str) else each for each in keys.prices]
    name = study.name or _name_of(prices[0])
    _refuse_keys_of_a_grid(keys, name)

    term = read_term_input(study, options)
    named_market(term)  # a misspelt name should not wait for a year of prices
    players = read_players_without_grid(keys.players, name)
    deliveries = read_deliveries(players, name, study.folder, nodes=None)
    paths = _read_paths(keys, name)
    return PriceStudy(
        name=name,
        prices=prices,
        paths=paths,
        players=players,
        deliveries=deliveries,
        term=term,
        forward=keys.forward,
        settings={
            "prices": [table_name(each) for each in prices],
            "paths": paths.to_dict("records"),
            "players": [player.recorded() for player in players],
            "term": term.recorded(),
        },
        hashes=study.hashes | deliveries.hashes,
    )


def refuse_options_of_a_grid(**options: object) -> None:
    """Refuse any of these options that is given."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name} needs a grid, and the study is of prices. Leave it out.")


def _name_of(prices: TableSource) -> str:
    if isinstance(prices, str | os.PathLike):
        return printable(Path(prices).name or prices)
    return "the prices"


def _refuse_keys_of_a_grid(keys: StudyFile, name: str) -> None:
    for key in _KEYS_OF_A_GRID:
        if key in keys.model_fields_set:
            raise InputError(
                f"{name}: `{key}` needs a grid, and this study has `prices` in its place. Remove"
                f" `{key}`, or give a `case`."
            )


def _read_paths(keys: StudyFile, name: str) -> pd.DataFrame:
    rows = []
    for number, entry in enumerate(keys.paths, 1):
        if entry.line is not None or entry.source is None or entry.sink is None:
            raise InputError(
                f"{name}: paths[{number}]: without a grid there are no lines. Give its `source` and"
                " its `sink`, as the prices name them."
            )
        path = entry.name or f"{entry.source}-{entry.sink}"
        rows.append({"path": path, "source": str(entry.source), "sink": str(entry.sink)})
    refuse_repeats([row["path"] for row in rows], f"{name}: two paths are named", "Rename one.")
    return pd.DataFrame(rows, columns=["path", "source", "sink"])
