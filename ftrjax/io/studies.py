"""A study read and checked in full: its case, players, paths, auction and scenarios.

Shapes: B buses, G units, N players.
"""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.grid.network import build_grid
from ftrjax.grid.outages import with_detours
from ftrjax.grid.ptdf import is_large
from ftrjax.grid.security import Security
from ftrjax.grid.types import Grid
from ftrjax.io.cases.sources import CaseSource, is_named_case, read_case
from ftrjax.io.hubs import Hubs, listed_hubs, read_hubs
from ftrjax.io.limits import require_memory
from ftrjax.io.names import quoted, refuse_repeats, table_name
from ftrjax.io.players import Player, read_players
from ftrjax.io.pricing_nodes import PricingNodes, load_hubs
from ftrjax.io.scenarios import Drawn, Listed, ScenarioInput, ScenarioOptions, read_scenarios
from ftrjax.io.security.sources import (
    INSECURE_DISPATCH,
    SecurityOptions,
    line_in_service,
    read_security,
)
from ftrjax.io.study_file import (
    Design,
    DispatchSection,
    ForwardSection,
    MinOutput,
    Netting,
    PathSection,
    Solver,
    StudyFile,
    is_frame,
)
from ftrjax.io.study_parsing import OpenedStudy, open_study
from ftrjax.io.study_risk import risk_by_bus
from ftrjax.io.term.options import TermInput, TermOptions, read_term_input
from ftrjax.io.variation import Variation

if TYPE_CHECKING:
    from ftrjax.io.tabular.headings import ColumnOptions
    from ftrjax.io.tabular.tables import TableSource
    from ftrjax.io.tabular.timelines import Timeline
    from ftrjax.rights.deliveries import Deliveries

# Beside any source of a case, this takes a study file or a dictionary with a study file's keys.
StudySource = CaseSource

COPIES_IN_A_STUDY = 4  # of the array of shift factors, on the host and in compiled code

log = logging.getLogger(__name__)


class PathInput(NamedTuple):
    """A path on which rights are sold: either a line, or a source and a sink."""

    name: str
    line: int | None  # the line's index
    source: np.ndarray | None  # [B] weights that add up to 1
    sink: np.ndarray | None  # [B]
    reserve_price: float  # $/MWh, the auction's unless the path has its own
    ends: tuple[str, str] | None = None  # the names of its source and its sink


@dataclass(frozen=True, eq=False)
class StudyInput:
    """All that a command needs to know of a study, checked, and with no JAX in it."""

    name: str  # as messages give it
    case: Case
    grid: Grid
    players: tuple[Player, ...]
    deliveries: "Deliveries | None"  # the players', in each scenario
    hubs: Hubs
    paths: list[PathInput]  # empty when the default paths are to be chosen
    # From [dispatch].
    min_output: MinOutput
    solver: Solver
    dispatch_security: Security
    # From [risk].
    deviation: np.ndarray  # [B]
    up_probability: np.ndarray  # [B]
    netting: Netting
    # From [auction] and [forward].
    design: Design
    capacity: float
    reserve_price: float  # $/MWh
    security: Security
    forward: ForwardSection
    # From [scenarios].
    scenarios: Drawn | Listed  # their loads
    variation: Variation  # what else varies
    timeline: "Timeline | None"  # of their tables
    # From [term].
    term: TermInput
    # For `run.json`.
    settings: dict[str, Any]  # the study as resolved, ready for JSON
    hashes: dict[str, str]  # the SHA-256 of each input

    @property
    def bus_numbers(self) -> np.ndarray:
        """[B] the user's own numbers."""
        return self.case.buses.number

    @property
    def scenario_count(self) -> int:
        return _count(self.scenarios)

    @cached_property
    def load_hubs(self) -> Hubs:
        """A hub for each island that every study has, weighted by the scenarios' mean load."""
        return _load_hubs(self.case, self.grid, self.scenarios)

    @cached_property
    def player_names(self) -> tuple[str, ...]:
        return tuple(player.name for player in self.players)

    @cached_property
    def risk_aversion(self) -> np.ndarray:
        """[N] each player's."""
        return np.array([player.risk_aversion for player in self.players])

    @cached_property
    def ownership(self) -> np.ndarray:
        """[N, G] 1.0 where the player owns the unit."""
        units = [player.units for player in self.players]
        return _incidence_matrix(units, len(self.case.units.bus))

    @cached_property
    def served(self) -> np.ndarray:
        """[N, B] 1.0 where the player serves the bus's load."""
        buses = [player.load_buses for player in self.players]
        return _incidence_matrix(buses, len(self.bus_numbers))


def read_study(
    source: "StudySource | OpenedStudy | StudyInput",
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: "TableSource | None" = None,
    profile: str | None = None,
    skip_blank: bool = False,
    solver: Solver | None = None,
    default_count: int | None = None,
    with_costs: bool = True,
    dense: bool = True,
    auction_options: SecurityOptions | None = None,
    more_hubs: "TableSource | None" = None,
    time_of_use: str | None = None,
    columns: "ColumnOptions | None" = None,
    term_options: TermOptions | None = None,
) -> StudyInput:
    """Read a study file, or a case with every default.

    The first five keywords override `[scenarios]`, and `default_count` scenarios are drawn if none
    are given anywhere. A job that dispatches nothing sets `with_costs` to False, and then takes
    cases that have no costs. `auction_options` override `[auction]`, and `more_hubs` join the
    study's own. `time_of_use` chooses among ratings by class, and `columns` says how the tables of
    all these are read. Unless `dense`, a large grid keeps its shift factors as a factorisation.
    A command that values a term gives `term_options`, which override `[term]`.
    """
    if isinstance(source, StudyInput):
        if any(option is not None for option in (scenarios, seed, loads, profile)):
            raise InputError("The study is already read. Give its source to change the scenarios.")
        return source
    _check_solver(solver)
    study = source if isinstance(source, OpenedStudy) else open_study(source)
    keys = study.keys
    _refuse_prices(study)
    solver = solver or keys.dispatch.solver

    case = _read_case(study, with_costs)
    study = study._replace(name=study.name or case.name)
    options = ScenarioOptions(
        count=scenarios,
        seed=seed,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
        draws_outcomes=term_options is not None,
    )
    chosen = read_scenarios(study, case, options, default_count)
    # A table of availability may have put units in service, so the grid is built only now.
    case = chosen.case
    grid = _build_grid(case, keys.dispatch, chosen.variation, dense)

    hubs, hub_hashes = _read_hubs(study, more_hubs, PricingNodes(case, grid, {}), columns)
    security, auction_hashes = _read_security(study, case, auction_options, columns, time_of_use)
    dispatch_security, dispatch_hashes = _read_dispatch_security(study, case, columns, with_costs)
    if with_costs and security.has_outages and not dispatch_security.has_outages:
        warn(f"{study.name}: {INSECURE_DISPATCH}")
    nodes = PricingNodes(case, grid, hubs, _load_hubs(case, grid, chosen.loads))
    term = read_term_input(study, term_options or TermOptions())
    players = read_players(keys.players, case, nodes, study.name)
    deliveries, delivery_hashes = _read_deliveries(study, players, nodes, chosen, term)
    paths = _read_paths(study, case, nodes)
    peak_load = _peak_load(chosen.loads, grid)
    table_hashes = chosen.hashes | hub_hashes | auction_hashes | dispatch_hashes

    settings = _recorded_settings(keys, case, paths, players, solver, chosen.settings)
    if term.is_in_study or term.holdings is not None:
        settings["term"] = term.recorded()

    return StudyInput(
        name=study.name,
        case=case,
        grid=grid,
        players=players,
        deliveries=deliveries,
        hubs=hubs,
        paths=paths,
        min_output=keys.dispatch.min_output,
        solver=solver,
        dispatch_security=dispatch_security,
        deviation=risk_by_bus(keys.risk, "deviation", nodes, peak_load, study.name),
        up_probability=risk_by_bus(keys.risk, "up_probability", nodes, peak_load, study.name),
        netting=keys.risk.netting,
        design=keys.auction.design,
        capacity=keys.auction.capacity,
        reserve_price=keys.auction.reserve_price,
        security=security,
        forward=keys.forward,
        scenarios=chosen.loads,
        variation=chosen.variation,
        timeline=chosen.timeline,
        term=term,
        settings=settings,
        hashes=study.hashes | {"case": case.sha256} | table_hashes | delivery_hashes,
    )


def _incidence_matrix(members: Sequence[Sequence[int]], width: int) -> np.ndarray:
    """A row for each list of members, with 1.0 in their columns."""
    matrix = np.zeros((len(members), width))
    for row, columns in enumerate(members):
        matrix[row, list(columns)] = 1.0
    return matrix


def _refuse_prices(study: OpenedStudy) -> None:
    if study.keys.prices is None:
        return
    if study.name:
        cause = f"{study.name} has `prices` in its place. Give it a `case`"
    else:
        given = quoted(table_name(study.keys.prices[0]))
        cause = f"{given} is a table or a folder, and not a case. Give a MATPOWER case or a study"
    raise InputError(
        f"This command needs a grid, but {cause}. Published prices serve `bid`, `settle` and"
        " `backtest`."
    )


def _check_solver(solver: str | None) -> None:
    known = get_args(Solver)
    if solver is not None and solver not in known:
        raise InputError(f"--solver {quoted(solver)} is unknown. Choose {' or '.join(known)}.")


def _read_case(study: OpenedStudy, with_costs: bool) -> Case:
    source = study.keys.case
    if isinstance(source, str | os.PathLike) and not is_named_case(source):
        source = study.folder / source
    return read_case(source, with_costs=with_costs)


def require_memory_for_shift_factors(case: Case, copies: int = 1) -> None:
    """Refuse to form the array of all the shift factors, if that many of it would not fit."""
    bus_count = len(case.buses.number)
    line_count = len(case.lines.from_bus)
    require_memory(
        8 * copies * line_count * bus_count,
        f"{case.name}: the shift factors of {bus_count:,} buses on {line_count:,} lines",
        "Use a reduced equivalent of the grid, or a machine with more memory.",
    )


def _build_grid(case: Case, dispatch: DispatchSection, variation: Variation, dense: bool) -> Grid:
    if dense:
        require_memory_for_shift_factors(case, copies=COPIES_IN_A_STUDY)
    if is_large(case):
        log.info("working out the shift factors of %s buses", f"{len(case.buses.number):,}")
    grid = build_grid(case, dispatch.min_output, dense=dense)
    grid = with_detours(grid, case, variation.failing)
    if is_large(case):
        log.info("reading the tables")
    if dispatch.overload_price is not None:
        grid = grid._replace(overload_price=np.asarray(dispatch.overload_price, float))
    return grid


def _peak_load(scenarios: Drawn | Listed, grid: Grid) -> np.ndarray:
    """[B] each bus's highest load in MW. For drawn scenarios, the case's own load stands in."""
    if isinstance(scenarios, Drawn):
        return np.asarray(grid.load)
    return scenarios.loads.max(axis=0)


def _load_hubs(case: Case, grid: Grid, scenarios: Drawn | Listed) -> Hubs:
    mean_load = grid.load if isinstance(scenarios, Drawn) else scenarios.loads.mean(axis=0)
    return load_hubs(grid, case.buses.number, np.asarray(mean_load))


def _read_deliveries(
    study: OpenedStudy,
    players: Sequence[Player],
    nodes: PricingNodes,
    scenarios: ScenarioInput,
    term: TermInput,
) -> tuple["Deliveries | None", dict[str, str]]:
    """The players' deliveries, and the hashes of their tables."""
    if not any(player.entry.deliveries for player in players):
        return None, {}
    from ftrjax.io.deliveries import read_deliveries  # which imports pandas

    given = read_deliveries(players, study.name, study.folder, nodes)
    count = _count(scenarios.loads)
    return given.in_scenarios(count, scenarios.timeline, term.market), given.hashes


def _count(scenarios: Drawn | Listed) -> int:
    return scenarios.count if isinstance(scenarios, Drawn) else len(scenarios.loads)


def _read_hubs(
    study: OpenedStudy,
    more_hubs: "TableSource | None",
    nodes: PricingNodes,
    columns: "ColumnOptions | None",
) -> tuple[Hubs, dict[str, str]]:
    """The study's own hubs together with `more_hubs`, and the hashes of their tables."""
    hashes = {}
    given = study.keys.hubs
    if isinstance(given, dict):
        hubs = listed_hubs(given, nodes, study.name)
    else:
        table = study.folder / given if isinstance(given, str) else given
        hubs, hashes["hubs"] = read_hubs(table, nodes, columns)
    if more_hubs is not None:
        further_hubs, hashes["more hubs"] = read_hubs(more_hubs, nodes, columns)
        hubs |= further_hubs
    return hubs, hashes


def _read_security(
    study: OpenedStudy,
    case: Case,
    options: SecurityOptions | None,
    columns: "ColumnOptions | None",
    time_of_use: str | None,
) -> tuple[Security, dict[str, str]]:
    """The auction's outages, interfaces and ratings, and the hashes of their tables."""
    auction = study.keys.auction
    from_study = SecurityOptions(
        contingencies=auction.contingencies,
        interfaces=auction.interfaces,
        ratings=auction.ratings,
        outage_rating=auction.outage_rating,
    )
    from_command = options or SecurityOptions()
    if from_command.contingencies is None:
        where = f"{study.name}: auction.contingencies"
    else:
        where = "--contingencies"
    combined = from_command.over(from_study.within(study.folder))
    return read_security(combined, case, where, columns, time_of_use)


def _read_dispatch_security(
    study: OpenedStudy, case: Case, columns: "ColumnOptions | None", is_used: bool
) -> tuple[Security, dict[str, str]]:
    """The dispatch's outages and interfaces, and the hashes of their tables."""
    if not is_used:
        return Security(), {}
    keys = study.keys.dispatch
    given = SecurityOptions(
        contingencies=keys.contingencies,
        interfaces=keys.interfaces,
        outage_rating=keys.outage_rating,
    )
    where = f"{study.name}: dispatch.contingencies"
    security, hashes = read_security(given.within(study.folder), case, where, columns)
    return security, {f"dispatch {name}": sha256 for name, sha256 in hashes.items()}


def _read_paths(study: OpenedStudy, case: Case, nodes: PricingNodes) -> list[PathInput]:
    paths = []
    for number, entry in enumerate(study.keys.paths, 1):
        where = f"{study.name}: paths[{number}]"
        paths.append(_read_path(entry, study.keys.auction.reserve_price, case, nodes, where))
    names = [path.name for path in paths]
    refuse_repeats(names, f"{study.name}: two paths are named", "Rename one.")
    return paths


def _read_path(
    entry: PathSection, default_reserve_price: float, case: Case, nodes: PricingNodes, where: str
) -> PathInput:
    reserve_price = default_reserve_price if entry.reserve_price is None else entry.reserve_price
    if entry.line is not None and entry.source is None and entry.sink is None:
        return PathInput(
            name=entry.name or f"L{entry.line}",
            line=line_in_service(entry.line, case, where),
            source=None,
            sink=None,
            reserve_price=reserve_price,
        )
    if entry.line is not None or entry.source is None or entry.sink is None:
        raise InputError(f"{where}: give either `line`, or both `source` and `sink`.")

    source = nodes.weights(entry.source, f"{where}.source")
    sink = nodes.weights(entry.sink, f"{where}.sink")
    if np.array_equal(source, sink):
        raise InputError(f"{where}: the source and the sink are the same place. Change one.")
    nodes.island(source + sink, where)  # This refuses ends that lie in different islands.
    return PathInput(
        name=entry.name or f"{entry.source}-{entry.sink}",
        line=None,
        source=source,
        sink=sink,
        reserve_price=reserve_price,
        ends=(str(entry.source), str(entry.sink)),
    )


def _recorded_settings(
    keys: StudyFile,
    case: Case,
    paths: Sequence[PathInput],
    players: Sequence[Player],
    solver: Solver,
    scenario_settings: dict[str, Any],
) -> dict[str, Any]:
    """The study as `run.json` has it.

    A run is resumed only if these settings equal the stored ones. A key that some stored runs lack
    is therefore left out unless the study sets it.
    """
    recorded_paths = []
    for entry, path in zip(keys.paths, paths, strict=True):
        resolved = {"name": path.name, "reserve_price": path.reserve_price}
        recorded_paths.append(entry.model_dump(exclude_none=True) | resolved)

    dispatch = {key: _recorded_value(value) for key, value in keys.dispatch if value is not None}
    del dispatch["solver"]
    if solver != "active-set":
        dispatch["solver"] = solver

    settings: dict[str, Any] = {
        "case": Path(case.name).name,
        "paths": recorded_paths,
        "players": [player.recorded() for player in players],
        "dispatch": dispatch,
        "risk": keys.risk.model_dump(),
    }
    if "forward" in keys.model_fields_set:
        settings["forward"] = keys.forward.recorded()
    settings["hubs"] = _recorded_value(keys.hubs)
    settings["auction"] = {
        key: _recorded_value(value) for key, value in keys.auction if value is not None
    }
    settings["scenarios"] = scenario_settings
    return settings


def _recorded_value(value: Any) -> Any:
    """The value of a key that may hold a DataFrame, which JSON cannot."""
    return "a DataFrame" if is_frame(value) else value
