"""Which scenarios a study has, by its `[scenarios]` and a command's options.

The loads are drawn at random, or read from a table, or else are the case's own. Tables and draws of
availability, costs and outages may come on top of any of the three.

The readers of tables are imported on first use, so that a study without any starts without pandas.

Shapes: S scenarios, B buses.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.names import table_name
from ftrjax.io.study_file import ScenarioSection
from ftrjax.io.study_parsing import OpenedStudy, with_options
from ftrjax.io.variation import (
    DRAWN_KEYS,
    TABLE_KEYS,
    Variation,
    load_in_service,
    put_in_service,
    with_draws,
)

if TYPE_CHECKING:
    from ftrjax.io.tabular.tables import TableSource
    from ftrjax.io.tabular.timelines import Timeline


class Drawn(NamedTuple):
    """Scenarios whose loads are the case's own, times log-normal factors with mean 1."""

    count: int  # type: ignore[assignment]
    seed: int
    sigma: float  # the standard deviation of a factor's logarithm
    correlation: float  # between the logarithms at any two buses


class Listed(NamedTuple):
    """Scenarios whose loads are given one by one."""

    loads: np.ndarray  # [S, B] MW
    labels: tuple[str, ...]  # [S] dates and times as typed; empty texts where there are none
    skipped: int = 0  # how many of the tables' scenarios were left out for a blank


class ScenarioOptions(NamedTuple):
    """The options of a command that override `[scenarios]`. None stands for one not given."""

    count: int | None  # type: ignore[assignment]
    seed: int | None
    loads: "TableSource | None"
    profile: str | None
    skip_blank: bool
    draws_outcomes: bool = False  # whether the seed may also serve for a term's outcomes


class ScenarioInput(NamedTuple):
    """A study's scenarios, and what the record of a run keeps of them."""

    loads: Drawn | Listed
    variation: Variation
    case: Case  # with the units in service that a table of availability names
    settings: dict[str, Any]  # as resolved
    hashes: dict[str, str]  # of the tables
    timeline: "Timeline | None" = None  # of the tables, if any of them has one


def read_scenarios(
    study: OpenedStudy, case: Case, options: ScenarioOptions, default_count: int | None
) -> ScenarioInput:
    """The study's scenarios. `default_count` are drawn if it and the options give none at all."""
    written = study.keys.scenarios
    if not _gives_scenarios(written, options):
        options = options._replace(count=default_count)
    if options.count is not None and options.loads is not None:
        raise InputError("--scenarios draws loads and --loads reads them. Give only one of them.")
    if written.count is not None and written.file is not None:
        raise InputError(f"{study.name}: scenarios has both `count` and `file`. Keep one.")
    section = with_options(written, options.count, options.seed)
    options = _with_table_of_study(options, section, study.folder)
    _warn_of_unused_draw_keys(written, options, study.name)
    _warn_of_unused_table_keys(written, options, study.name)
    _warn_if_nothing_to_scale(case, section, options)

    skip_blank = options.skip_blank or section.skip_blank
    if options.loads is not None:
        scenarios = _loads_from_table(options.loads, case, section, options.profile, skip_blank)
    elif section.count is not None:
        scenarios = _drawn_loads(section.count, case, section)
    else:
        scenarios = _loads_of_case(case)

    if _names_tables(section):
        scenarios = _add_tables(scenarios, section, study.folder, skip_blank)
    # Without scenarios the case is solved as it stands, so nothing is drawn for it either.
    if _draw_settings(section) and _gives_scenarios(section, options):
        scenarios = _add_draws(scenarios, section, study.name)
    return scenarios


def _names_tables(section: ScenarioSection) -> bool:
    """Whether the section names a table of something other than the loads."""
    return any(getattr(section, key) is not None for key in TABLE_KEYS)


def _draw_settings(section: ScenarioSection) -> dict[str, Any]:
    """The keys that ask for draws of something other than the loads, with their values."""
    return {key: getattr(section, key) for key in DRAWN_KEYS if getattr(section, key)}


def _gives_scenarios(section: ScenarioSection, options: ScenarioOptions) -> bool:
    sources = (options.count, options.loads, section.count, section.file)
    return _names_tables(section) or any(source is not None for source in sources)


def _with_table_of_study(
    options: ScenarioOptions, section: ScenarioSection, folder: Path
) -> ScenarioOptions:
    """The options, with the study's own table of loads and its profile where those apply."""
    if options.count is None and options.loads is None and section.file is not None:
        return options._replace(
            loads=folder / section.file, profile=options.profile or section.profile
        )
    # A profile beside `file` names a column of that file, so it is not sought in another table.
    if options.loads is not None and section.file is None:
        return options._replace(profile=options.profile or section.profile)
    if options.profile is not None and options.loads is None:
        raise InputError("--profile names a column of a loads table. Give the table with --loads.")
    return options


def _loads_of_case(case: Case) -> ScenarioInput:
    loads = Listed(loads=load_in_service(case)[None], labels=("",))
    return ScenarioInput(loads=loads, variation=Variation(), case=case, settings={}, hashes={})


def _drawn_loads(count: int, case: Case, section: ScenarioSection) -> ScenarioInput:
    loads = Drawn(
        count=count, seed=section.seed, sigma=section.sigma, correlation=section.correlation
    )
    return ScenarioInput(
        loads=loads, variation=Variation(), case=case, settings=loads._asdict(), hashes={}
    )


def _loads_from_table(
    source: "TableSource",
    case: Case,
    section: ScenarioSection,
    profile: str | None,
    skip_blank: bool,
) -> ScenarioInput:
    from ftrjax.io.loads import read_loads

    table = read_loads(
        source, case, by=section.by, profile=profile, zones=section.zones, skip_blank=skip_blank
    )
    settings: dict[str, Any] = {
        "file": table_name(source),
        "by": section.by,
        "profile": profile,
        "count": len(table.labels),
    }
    if section.zones:
        settings["zones"] = section.zones
    if skip_blank:
        settings["skip_blank"] = skip_blank
    skipped = int(np.sum(~table.timeline.is_complete))
    return ScenarioInput(
        loads=Listed(loads=table.values, labels=table.labels, skipped=skipped),
        variation=Variation(),
        case=case,
        settings=settings,
        hashes={"loads": table.sha256},
        timeline=table.timeline,
    )


def _add_tables(
    scenarios: ScenarioInput, section: ScenarioSection, folder: Path, skip_blank: bool
) -> ScenarioInput:
    """Add availability, cost factors and outages, and keep the scenarios that no table lacks."""
    from ftrjax.io.variation_tables import read_variation_tables

    loads = scenarios.loads
    timeline = scenarios.timeline
    drawn_count = loads.count if isinstance(loads, Drawn) else None
    tables = read_variation_tables(
        section, scenarios.case, folder, timeline, drawn_count, skip_blank
    )
    count = int(tables.is_complete.sum())

    if isinstance(loads, Drawn):
        loads = loads._replace(count=count)
    else:
        if timeline is None:
            load_mw = loads.loads  # the case's one row, which every scenario shares
        else:
            # The loads already lack the scenarios in which their own table has a blank.
            load_mw = loads.loads[tables.is_complete[timeline.is_complete]]
        loads = Listed(
            loads=np.broadcast_to(load_mw, (count, load_mw.shape[1])),
            labels=tables.variation.labels or ("",) * count,
            skipped=len(tables.is_complete) - count,
        )
    return scenarios._replace(
        loads=loads,
        variation=tables.variation,
        case=put_in_service(scenarios.case, tables.variation.availability),
        settings=scenarios.settings | tables.settings | {"count": count},
        hashes=scenarios.hashes | tables.hashes,
        timeline=tables.timeline,
    )


def _add_draws(
    scenarios: ScenarioInput, section: ScenarioSection, study_name: str
) -> ScenarioInput:
    return scenarios._replace(
        variation=with_draws(scenarios.variation, section, scenarios.case, study_name),
        settings=scenarios.settings | _draw_settings(section) | {"seed": section.seed},
    )


def _warn_if_nothing_to_scale(
    case: Case, section: ScenarioSection, options: ScenarioOptions
) -> None:
    draws_loads = options.loads is None and section.count is not None
    scales_loads = draws_loads or options.profile is not None
    if scales_loads and not load_in_service(case).any():
        scaling = "The profile" if options.profile else "Drawing scenarios"
        warn(
            f"{scaling} changes nothing, since {case.name} has no fixed load to scale. Units with"
            " a negative output stay as they are."
        )


def _warn_of_unused_draw_keys(
    section: ScenarioSection, options: ScenarioOptions, study_name: str
) -> None:
    """Warn of the keys and options for random draws that have no effect."""
    has_count = options.count is not None or section.count is not None
    if options.loads is None and has_count:
        return
    # Whoever gives --loads in place of the study's draws needs no warning of their keys.
    is_overridden = options.loads is not None and section.file is None
    unused_keys = [] if is_overridden else ["seed", "sigma", "correlation"]
    unused_options = [] if options.seed is None else ["--seed"]

    if options.loads is None and not _names_tables(section):
        unused_keys += DRAWN_KEYS
        reason = "no scenarios are drawn. Add --scenarios N"
    elif _draw_settings(section) or options.draws_outcomes:
        # The seed still serves the other draws.
        unused_keys = [key for key in unused_keys if key != "seed"]
        unused_options = []
        reason = "no loads are drawn"
    else:
        reason = "no scenarios are drawn"
    _warn_of_no_effect(unused_options + _keys_set(section, unused_keys, study_name), reason)


def _warn_of_unused_table_keys(
    section: ScenarioSection, options: ScenarioOptions, study_name: str
) -> None:
    """Warn of the keys and options for a table of loads that have no effect."""
    if options.loads is not None:
        if options.profile is not None:
            unused = _keys_set(section, ("by", "zones"), study_name)
            _warn_of_no_effect(unused, "the profile scales every load")
        return

    unused_keys = ["by", "profile", "zones"]
    unused_options = []
    # Blanks are skipped in the other tables too, if there are any.
    if not _names_tables(section):
        unused_keys.append("skip_blank")
        if options.skip_blank:
            unused_options.append("--skip-blank")
    # Whoever gives --scenarios in place of the study's table needs no warning of its keys.
    if section.file:
        unused_keys = []
    unused = unused_options + _keys_set(section, unused_keys, study_name)
    _warn_of_no_effect(unused, "no loads are read. Add --loads FILE")


def _keys_set(section: ScenarioSection, keys: Iterable[str], study_name: str) -> list[str]:
    """Those of the keys that the study sets, as messages name them."""
    return [f"{study_name}: scenarios.{key}" for key in keys if key in section.model_fields_set]


def _warn_of_no_effect(settings: Iterable[str], reason: str) -> None:
    for setting in settings:
        warn(f"{setting} has no effect, since {reason}.")
