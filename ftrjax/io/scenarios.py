"""Which scenarios a study has, by its [scenarios] and a command's options."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.grid.types import Grid
from ftrjax.io.study_file import ScenarioSection, StudyFile, override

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


def read_scenarios(
    study: StudyFile,
    case: Case,
    grid: Grid,
    name: str,
    folder: Path,
    *,
    count: int | None,
    seed: int | None,
    loads: "TableSource | None",
    profile: str | None,
    skip_blank: bool,
) -> tuple[Drawn | Listed, dict[str, Any], dict[str, str]]:
    """The scenarios, their settings as resolved, and the hash of their table if they have one."""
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
    if not grid.load.any() and (profile is not None or (loads is None and section.count)):
        warn(
            f"{'The profile' if profile else 'Drawing scenarios'} changes nothing, since"
            f" {case.name} has no fixed load to scale. Units with a negative output stay as they"
            " are."
        )
    if loads is None and section.count is not None:
        drawn = Drawn(section.count, section.seed, section.sigma, section.correlation)
        return drawn, drawn._asdict(), {}
    if loads is None:
        return Listed(np.array(grid.load[None]), ("",)), {}, {}

    from ftrjax.io.loads import read_loads  # pandas takes a while to import

    more = {"zones": section.zones, "skip_blank": skip_blank or section.skip_blank}
    table = read_loads(loads, case, by=section.by, profile=profile, **more)  # type: ignore[arg-type]
    file = Path(loads).name if isinstance(loads, str | os.PathLike) else "DataFrame"
    settings: dict[str, Any] = {
        "file": file,
        "by": section.by,
        "profile": profile,
        "count": len(table.labels),
    }
    settings |= {key: value for key, value in more.items() if value}
    return Listed(table.values, table.labels, table.skipped), settings, {"loads": table.sha256}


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

    if not is_drawn:
        is_overridden = loads is not None and section.file is None
        keys: Sequence[str] = () if is_overridden else ("seed", "sigma", "correlation")
        remedy = ". Add --scenarios N" * (loads is None)
        unused(keys, {"--seed": seed is not None}, f"no scenarios are drawn{remedy}")
    if loads is None:
        keys = () if section.file else ("by", "profile", "zones", "skip_blank")
        unused(keys, {"--skip-blank": skip_blank}, "no loads are read. Add --loads FILE")
    elif profile is not None:
        unused(("by", "zones"), {}, "the profile scales every load")
