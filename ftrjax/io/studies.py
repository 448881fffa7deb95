"""A study read and checked in full: its case, players, paths, auction and scenarios."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.grid.network import build_grid
from ftrjax.grid.outages import with_detours
from ftrjax.grid.security import Security
from ftrjax.grid.types import Grid
from ftrjax.io.cases.sources import (
    BUNDLED,
    DATA_FOLDER,
    CaseSource,
    is_named_case,
    is_network,
    read_case,
)
from ftrjax.io.files import read_bytes
from ftrjax.io.hubs import Hubs, listed_hubs, read_hubs
from ftrjax.io.limits import MAX_STUDY_BYTES, require_memory
from ftrjax.io.names import listing, printable, quoted
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.scenarios import Drawn, Listed, read_scenarios
from ftrjax.io.security.sources import SecurityOptions, line_in_service, read_security
from ftrjax.io.study_file import (
    ForwardSection,
    PathSection,
    RiskSection,
    Solver,
    StudyFile,
    check_study,
    is_frame,
    parse_toml,
)
from ftrjax.io.variation import Variation

if TYPE_CHECKING:
    from ftrjax.io.tabular.headings import ColumnOptions
    from ftrjax.io.tabular.tables import TableSource

StudySource = CaseSource  # and a study file, or a dictionary with a study file's keys


class PathInput(NamedTuple):
    """A right on sale: a line, or a source and a sink."""

    name: str
    line: int | None  # line index
    source: np.ndarray | None  # [B] weights that add up to 1
    sink: np.ndarray | None  # [B]
    reserve_price: float  # $/MWh, the auction's unless the path has its own


@dataclass(frozen=True, eq=False)
class StudyInput:
    """Shapes: B buses, G units, N players."""

    name: str
    case: Case
    grid: Grid
    bus_numbers: np.ndarray  # [B]
    player_names: tuple[str, ...]
    ownership: np.ndarray  # [N, G] 1.0 where the player owns the unit
    served: np.ndarray  # [N, B] 1.0 where it serves the bus's load
    risk_aversion: np.ndarray  # [N]
    deviation: np.ndarray  # [B]
    up_probability: np.ndarray  # [B]
    netting: Literal["gross", "net"]
    solver: Solver
    design: Literal["path", "network"]
    capacity: float
    reserve_price: float  # $/MWh
    security: Security
    forward: ForwardSection
    hubs: Hubs
    paths: list[PathInput]  # empty when the default is to be chosen
    scenarios: Drawn | Listed  # their loads
    variation: Variation
    settings: dict[str, Any]  # the study as resolved, ready for JSON
    hashes: dict[str, str]  # SHA-256 of each input

    @property
    def scenario_count(self) -> int:
        drawn = self.scenarios
        return drawn.count if isinstance(drawn, Drawn) else len(drawn.loads)


def read_study(
    source: "StudySource | StudyInput",
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: "TableSource | None" = None,
    profile: str | None = None,
    skip_blank: bool = False,
    solver: Solver | None = None,
    default_count: int | None = None,
    with_costs: bool = True,
    auction_options: SecurityOptions | None = None,
    more_hubs: "TableSource | None" = None,
    time_of_use: str | None = None,
    columns: "ColumnOptions | None" = None,
) -> StudyInput:
    """Read a study file, or a case with every default.

    The first five keywords override `[scenarios]`, and `default_count` are drawn if none are given
    anywhere. A job that dispatches nothing can do without costs, and then takes cases without.
    `auction_options` override `[auction]`, and `more_hubs` join the study's own. `time_of_use`
    chooses among ratings by class, and `columns` say how the tables of all these are read.
    """
    if isinstance(source, StudyInput):
        if any(option is not None for option in (scenarios, seed, loads, profile)):
            raise InputError("The study is already read. Give its source to change the scenarios.")
        return source
    if solver not in (None, *get_args(Solver)):
        raise InputError(
            f"--solver {quoted(solver)} is unknown. Choose {' or '.join(get_args(Solver))}."
        )
    study, name, folder, hashes = _open(source)
    solver = solver or study.dispatch.solver
    case_source = study.case
    if isinstance(case_source, str | os.PathLike) and not is_named_case(case_source):
        case_source = folder / case_source
    case = read_case(case_source, with_costs=with_costs)
    name = name or case.name
    size, lines = len(case.buses.number), len(case.lines.from_bus)
    require_memory(
        8 * size * (4 * lines + 2 * size),
        f"{case.name}: the shift factors of {size:,} buses on {lines:,} lines",
        "Use a reduced equivalent of the grid, or a machine with more memory.",
    )
    chosen, variation, case, scenario_settings, table_hashes = read_scenarios(
        study,
        case,
        name,
        folder,
        count=scenarios,
        seed=seed,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
        default_count=default_count,
    )
    grid = with_detours(build_grid(case, study.dispatch.min_output), case, variation.failing)
    if study.dispatch.overload_price is not None:
        grid = grid._replace(overload_price=np.asarray(study.dispatch.overload_price, float))
    hubs, hub_hashes = _hubs(
        study.hubs, more_hubs, PricingNodes(case, grid, {}), name, folder, columns
    )
    auction = study.auction
    own_options = SecurityOptions(
        contingencies=auction.contingencies,
        interfaces=auction.interfaces,
        ratings=auction.ratings,
        outage_rating=auction.outage_rating,
    )
    options = auction_options or SecurityOptions()
    where = f"{name}: auction.contingencies" if options.contingencies is None else "--contingencies"
    options = options.over(own_options.within(folder))
    security, auction_hashes = read_security(options, case, where, columns, time_of_use)
    nodes = PricingNodes(case, grid, hubs)
    players = _players(study, case, name)
    ownership, served = (np.zeros((len(players), n)) for n in (len(case.units.bus), size))
    for k, player in enumerate(players):
        ownership[k, np.array(player["generators"], int) - 1] = 1.0
        for bus in player.get("loads", ()):
            served[k, nodes.bus(bus, f"{name}: players[{k + 1}].loads")] = 1.0
    paths = [
        _path(path, study, case, nodes, f"{name}: paths[{k}]")
        for k, path in enumerate(study.paths, 1)
    ]
    _refuse_repeats([path.name for path in paths], f"{name}: two paths are named", "Rename one.")
    _warn_of_unprobed(study.risk, nodes, chosen, grid, name)
    # Keys that came later stay out unless they are set, so that stored studies compare equal.
    unset = {"forward"} - study.model_fields_set
    settings = study.model_dump(exclude={"case", "scenarios", "auction", "hubs", *unset}) | {
        "hubs": _recorded(study.hubs),
        "auction": {key: _recorded(value) for key, value in auction if value is not None},
        "dispatch": study.dispatch.model_dump(exclude={"solver"}, exclude_none=True)
        | ({} if solver == "active-set" else {"solver": solver}),
        "players": players,
        "scenarios": scenario_settings,
    }
    settings["paths"] = [
        given.model_dump(exclude_none=True) | {"name": p.name, "reserve_price": p.reserve_price}
        for given, p in zip(study.paths, paths, strict=True)
    ]
    return StudyInput(
        name=name,
        case=case,
        grid=grid,
        bus_numbers=case.buses.number,
        player_names=tuple(player["name"] for player in players),
        ownership=ownership,
        served=served,
        forward=study.forward,
        risk_aversion=np.array([player["risk_aversion"] for player in players]),
        deviation=_by_bus(study.risk, "deviation", nodes, size, name),
        up_probability=_by_bus(study.risk, "up_probability", nodes, size, name),
        netting=study.risk.netting,
        solver=solver,
        design=study.auction.design,
        capacity=study.auction.capacity,
        reserve_price=study.auction.reserve_price,
        security=security,
        hubs=hubs,
        paths=paths,
        scenarios=chosen,
        variation=variation,
        settings={"case": Path(case.name).name} | settings,
        hashes=hashes | {"case": case.sha256} | table_hashes | hub_hashes | auction_hashes,
    )


def _open(source: StudySource) -> tuple[StudyFile, str, Path, dict[str, str]]:
    """The study's keys; its name, empty for a bare case; its folder; and its hash."""
    if isinstance(source, Mapping) and not is_network(source) and "bus" not in source:
        return check_study(source, "the study"), "the study", Path(), {}
    is_file = isinstance(source, str | os.PathLike)
    if is_file and (source == BUNDLED or Path(str(source)).suffix.lower() == ".toml"):
        path = DATA_FOLDER / "eight_bus.toml" if source == BUNDLED else Path(str(source))
        name, data = printable(source), read_bytes(path, MAX_STUDY_BYTES)
        study = check_study(parse_toml(data, name), name)
        if not isinstance(study.case, str):
            raise InputError(f'{name}: case must name a file. Write it like case = "grid.m".')
        return study, name, path.parent, {"study": hashlib.sha256(data).hexdigest()}
    return StudyFile(case=source), "", Path(), {}


def _refuse_repeats(values: Sequence[object], cause: str, remedy: str) -> None:
    seen = set()
    for value in values:
        if value in seen:
            raise InputError(
                f"{cause} {quoted(value) if isinstance(value, str) else value}. {remedy}"
            )
        seen.add(value)


def _hubs(
    own: Any,
    more: "TableSource | None",
    nodes: PricingNodes,
    name: str,
    folder: Path,
    columns: "ColumnOptions | None",
) -> tuple[Hubs, dict[str, str]]:
    """The study's `own` hubs and `more`, and the hashes of their tables."""
    hashes = {}
    if isinstance(own, dict):
        hubs = listed_hubs(own, nodes, name)
    else:
        hubs, hashes["hubs"] = read_hubs(
            folder / own if isinstance(own, str) else own, nodes, columns
        )
    if more is not None:
        further, hashes["more hubs"] = read_hubs(more, nodes, columns)
        hubs |= further
    return hubs, hashes


def _recorded(given: Any) -> Any:
    """A key that may name a table, as the record of the run keeps it."""
    return "a DataFrame" if is_frame(given) else given


def _players(study: StudyFile, case: Case, name: str) -> list[dict[str, Any]]:
    units = case.units
    if not study.players:
        rows = (np.flatnonzero(units.in_service & (units.max_output > 0)) + 1).tolist()
        return [{"name": f"G{row}", "generators": [row], "risk_aversion": 0.0} for row in rows]
    players = []
    for k, player in enumerate(study.players, 1):
        if not (player.generators or player.loads or player.max_mw):
            raise InputError(
                f"{name}: players[{k}] has no `generators`. Give their rows, such as [1, 4]; or,"
                " for `forward`, its `loads` or a `max_mw`."
            )
        if max(player.generators, default=0) > len(units.bus):
            raise InputError(
                f"{name}: players[{k}]: there is no generator {max(player.generators)}. Give rows "
                f"of {case.tables.units}, 1 to {len(units.bus)}, not bus numbers."
            )
        if player.generators and not units.in_service[np.array(player.generators) - 1].any():
            warn(f"{name}: players[{k}] has no generator in service, so it will not bid.")
        default = "+".join(f"G{row}" for row in player.generators) or f"P{k}"
        unset = {"loads", "risk_tolerance", "max_mw"} - player.model_fields_set
        players.append(player.model_dump(exclude=unset) | {"name": player.name or default})
    served = [bus for player in study.players for bus in player.loads]
    _refuse_repeats(served, f"{name}: players: two entries serve the load at bus", "Keep one.")
    owned = [row for player in study.players for row in player.generators]
    _refuse_repeats(owned, f"{name}: players: two entries hold generator", "Give it one owner.")
    _refuse_repeats([p["name"] for p in players], f"{name}: two players are named", "Rename one.")
    return players


def _path(
    path: PathSection, study: StudyFile, case: Case, nodes: PricingNodes, where: str
) -> PathInput:
    price = study.auction.reserve_price if path.reserve_price is None else path.reserve_price
    given = (path.line is not None, path.source is not None, path.sink is not None)
    if given not in ((True, False, False), (False, True, True)):
        raise InputError(f"{where}: give either `line`, or both `source` and `sink`.")
    if path.line is not None:
        line = line_in_service(path.line, case, where)
        return PathInput(path.name or f"L{path.line}", line, None, None, price)
    source = nodes.weights(path.source, f"{where}.source")
    sink = nodes.weights(path.sink, f"{where}.sink")
    if np.array_equal(source, sink):
        raise InputError(f"{where}: the source and the sink are the same place. Change one.")
    nodes.island(source + sink, where)
    return PathInput(path.name or f"{path.source}-{path.sink}", None, source, sink, price)


def _by_bus(risk: RiskSection, field: str, nodes: PricingNodes, size: int, name: str) -> np.ndarray:
    """[B] one number for all, or a table by bus in which other buses keep the default."""
    given = getattr(risk, field)
    if not isinstance(given, dict):
        return np.full(size, float(given))
    values = np.full(size, getattr(RiskSection(), field))
    for bus, value in given.items():
        values[nodes.bus(bus, f"{name}: risk.{field}")] = value
    return values


def _warn_of_unprobed(
    risk: RiskSection, nodes: PricingNodes, scenarios: Drawn | Listed, grid: Grid, name: str
) -> None:
    peak = grid.load if isinstance(scenarios, Drawn) else scenarios.loads.max(axis=0)
    for field in ("deviation", "up_probability"):
        given, where = getattr(risk, field), f"{name}: risk.{field}"
        if isinstance(given, dict) and (
            idle := [b for b in given if peak[nodes.bus(b, where)] <= 0]
        ):
            warn(f"{where} has no effect at bus {listing(idle)}, for want of a load to probe.")
