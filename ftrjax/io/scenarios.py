"""Which scenarios a study has, by its [scenarios] and a command's options."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.study_file import ScenarioSection, StudyFile, override
from ftrjax.io.variation import (
    DRAWN_KEYS,
    TABLE_KEYS,
    Variation,
    put_in_service,
    read_tables,
    table_name,
    with_draws,
)

if TYPE_CHECKING:
    from ftrjax.io.tabular.tables import TableSource


class Drawn(NamedTuple):
    """Scenarios drawn as log-normal factors, with mean 1, on the case's loads."""

    count: int  # type: ignore[assignment]
    seed: int
    sigma: float
    correlation: float


class Listed(NamedTuple):
    """Scenarios given one by one."""

    loads: np.ndarray  # [S, B] MW
    labels: tuple[str, ...]  # [S] dates and times as typed; empty texts where there are none
    skipped: int = 0  # of the table's scenarios, for a blank


class ScenarioInput(NamedTuple):
    loads: Drawn | Listed
    variation: Variation
    case: Case  # with the units in service that a table of availability names
    settings: dict[str, Any]  # as resolved
    hashes: dict[str, str]  # of the tables


def read_scenarios(
    study: StudyFile,
    case: Case,
    name: str,
    folder: Path,
    *,
    count: int | None,
    seed: int | None,
    loads: "TableSource | None",
    profile: str | None,
    skip_blank: bool,
    default_count: int | None,
) -> ScenarioInput:
    """The keywords are a command's options. `default_count` are drawn if none are given at all."""
    has_tables = any(getattr(study.scenarios, key) is not None for key in TABLE_KEYS)
    given = (count, loads, study.scenarios.count, study.scenarios.file)
    if not has_tables and all(x is None for x in given):
        count = default_count
    if count is not None and loads is not None:
        raise InputError("--scenarios draws loads and --loads reads them. Give only one of them.")
    if study.scenarios.count is not None and study.scenarios.file is not None:
        raise InputError(f"{name}: scenarios has both `count` and `file`. Keep one.")
    section = override(study.scenarios, count, seed)
    if count is None and loads is None and section.file is not None:
        loads, profile = folder / section.file, profile or section.profile
    elif loads is not None and section.file is None:
        profile = profile or section.profile
    if profile is not None and loads is None:
        raise InputError("--profile names a column of a loads table. Give the table with --loads.")
    _warn_of_unused(study.scenarios, name, count, seed, loads, profile, skip_blank)
    own = np.where(case.buses.in_service, case.buses.load, 0.0)
    if not own.any() and (profile is not None or (loads is None and section.count)):
        warn(
            f"{'The profile' if profile else 'Drawing scenarios'} changes nothing, since"
            f" {case.name} has no fixed load to scale. Units with a negative output stay as they"
            " are."
        )
    skip_blank, drawn = skip_blank or section.skip_blank, section.count if loads is None else None
    chosen: Drawn | Listed = Listed(own[None], ("",))
    settings: dict[str, Any] = {}
    hashes, timeline, variation = {}, None, Variation()
    if drawn:
        chosen = Drawn(drawn, section.seed, section.sigma, section.correlation)
        settings = chosen._asdict()
    elif loads is not None:
        from ftrjax.io.loads import read_loads  # pandas takes a while to import

        more: dict[str, Any] = {"zones": section.zones, "skip_blank": skip_blank}
        table = read_loads(loads, case, by=section.by, profile=profile, **more)
        timeline, hashes = table.timeline, {"loads": table.sha256}
        chosen = Listed(table.values, table.labels, int(np.sum(~timeline.whole)))
        settings = {"file": table_name(loads), "by": section.by, "profile": profile}
        settings |= {"count": len(table.labels)} | {k: value for k, value in more.items() if value}
    if has_tables:
        tabled = read_tables(section, case, folder, timeline, drawn, skip_blank)
        variation, kept = tabled.variation, int(tabled.whole.sum())
        if isinstance(chosen, Drawn):
            chosen = chosen._replace(count=kept)
        else:
            values = chosen.loads[tabled.whole[timeline.whole]] if timeline else own
            values, labels = np.broadcast_to(values, (kept, len(own))), variation.labels
            chosen = Listed(values, labels or ("",) * kept, len(tabled.whole) - kept)
        settings, hashes = settings | tabled.settings | {"count": kept}, hashes | tabled.hashes
        case = put_in_service(case, variation.availability)
    draws = {key: getattr(section, key) for key in DRAWN_KEYS if getattr(section, key)}
    if draws and (drawn or has_tables or loads is not None):
        variation = with_draws(variation, section, case, name)
        settings |= draws | {"seed": section.seed}
    return ScenarioInput(chosen, variation, case, settings, hashes)


def _warn_of_unused(
    section: ScenarioSection,
    name: str,
    count: int | None,
    seed: int | None,
    loads: "TableSource | None",
    profile: str | None,
    skip_blank: bool,
) -> None:
    """Keys that a command's options override go unmentioned."""
    is_drawn = loads is None and (count or section.count) is not None

    def unused(keys: Sequence[str], options: dict[str, bool], reason: str) -> None:
        names = [option for option, given in options.items() if given]
        names += [f"{name}: scenarios.{key}" for key in keys if key in section.model_fields_set]
        for each in names:
            warn(f"{each} has no effect, since {reason}.")

    has_tables = any(getattr(section, key) is not None for key in TABLE_KEYS)
    is_listed = has_tables or loads is not None
    if not is_drawn:
        is_overridden = loads is not None and section.file is None
        keys: Sequence[str] = () if is_overridden else ("seed", "sigma", "correlation")
        if is_listed and any(getattr(section, key) for key in DRAWN_KEYS):
            unused(keys[1:], {}, "no loads are drawn")
        else:
            keys, remedy = (
                (*keys, *DRAWN_KEYS * (not is_listed)),
                ". Add --scenarios N" * (not is_listed),
            )
            unused(keys, {"--seed": seed is not None}, f"no scenarios are drawn{remedy}")
    if loads is None:
        keys = () if section.file else ("by", "profile", "zones", "skip_blank")[: 4 - has_tables]
        options = {"--skip-blank": skip_blank and not has_tables}
        unused(keys, options, "no loads are read. Add --loads FILE")
    elif profile is not None:
        unused(("by", "zones"), {}, "the profile scales every load")
