"""From a TOML file, a dictionary or a bare case to the checked keys of a `StudyFile`.

pydantic does the checking. Its errors are reworded here for someone who is editing a study file,
so that each gives the key, what is wrong with it and what to write instead.
"""

import hashlib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from ftrjax.errors import InputError
from ftrjax.io.cases.sources import BUNDLED_STUDIES, is_network
from ftrjax.io.files import decode, read_bytes, warn_of_code_page
from ftrjax.io.limits import MAX_STUDY_BYTES
from ftrjax.io.names import printable, quoted, suggestion
from ftrjax.io.study_file import (
    MANY_VALUES,
    ONE_VALUE,
    WITH_CHANCES,
    ScenarioSection,
    StudyFile,
    is_frame,
)

_MAX_ERRORS_SHOWN = 5
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".zip")

# Text in quotation marks, or else a no-break space, which pasting from a web page leaves behind.
_TEXT_OR_SPACE = re.compile(r"""(?P<text>"(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\xa0\u202f]""")

# pydantic puts these into an error's location, but they are no keys of the file.
_MARKERS = (ONE_VALUE, MANY_VALUES, WITH_CHANCES, "[key]")


class OpenedStudy(NamedTuple):
    """A study's keys, and where they came from."""

    keys: StudyFile
    name: str  # as messages give it; empty for a bare case
    folder: Path  # the files that the study names are relative to this
    hashes: dict[str, str]  # the SHA-256 of the study file, if there is one


def open_study(source: Any) -> OpenedStudy:
    """Open a study file or a dictionary of its keys. Anything else is bare prices or a case."""
    # A pandapower network and a dictionary of MATPOWER's matrices are mappings too.
    if isinstance(source, Mapping) and not is_network(source) and "bus" not in source:
        name = "the study"
        return OpenedStudy(keys=_check_keys(source, name), name=name, folder=Path(), hashes={})
    if isinstance(source, str | os.PathLike):
        if isinstance(source, str) and source in BUNDLED_STUDIES:
            return _open_file(BUNDLED_STUDIES[source], source)
        path = Path(str(source))
        if path.suffix.lower() == ".toml":
            return _open_file(path, printable(source))
    if _is_prices(source):
        keys = StudyFile(prices=_as_toml_types(source))
        return OpenedStudy(keys=keys, name="", folder=Path(), hashes={})
    return OpenedStudy(keys=StudyFile(case=source), name="", folder=Path(), hashes={})


def with_options(section: ScenarioSection, count: int | None, seed: int | None) -> ScenarioSection:
    """The section with a command's `--scenarios` and `--seed` in place of the file's values."""
    values = {key: getattr(section, key) for key in section.model_fields_set}
    if count is not None:
        values["count"] = _as_toml_types(count)
    if seed is not None:
        values["seed"] = _as_toml_types(seed)
    try:
        return ScenarioSection.model_validate(values)
    except ValidationError as failure:
        error = failure.errors()[0]
        option = "--seed" if error["loc"] == ("seed",) else "--scenarios"
        raise InputError(f"{option} {_describe_bad_value(error)}") from None


def _is_prices(source: object) -> bool:
    """Whether it is a table, a folder, or a list of those. No case is any of these."""
    if isinstance(source, list | tuple):
        return bool(source) and all(map(_is_prices, source))
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() in _TABLE_SUFFIXES or os.path.isdir(source)
    return is_frame(source)


def _open_file(path: Path, name: str) -> OpenedStudy:
    data = read_bytes(path, MAX_STUDY_BYTES)
    keys = _check_keys(_parse_toml(data, name), name)
    if not isinstance(keys.case, str | None):
        raise InputError(f'{name}: case must name a file. Write it like case = "grid.m".')
    hashes = {"study": hashlib.sha256(data).hexdigest()}
    return OpenedStudy(keys=keys, name=name, folder=path.parent, hashes=hashes)


def _parse_toml(data: bytes, name: str) -> dict[str, Any]:
    # TOML refuses no-break spaces between keys and values. Those inside a text stay as they are.
    text = _TEXT_OR_SPACE.sub(lambda match: match["text"] or " ", decode(data, name))
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name}: not valid TOML: {printable(error)[:200]}. Text needs straight quotation "
            "marks, numbers a decimal point, and file names forward slashes. `ftrjax init CASE` "
            "prints a file to start from."
        ) from None
    # The encoding matters only where it reaches a key or a value, and not in a comment.
    if not str(content).isascii():
        warn_of_code_page(data, name)
    return content


def _check_keys(content: Mapping[str, Any], name: str) -> StudyFile:
    """The study's keys, checked as far as they can be without the case."""
    values = {}
    for key, value in content.items():
        # The case may be a network or a dictionary of arrays, which its own reader checks.
        values[key] = value if key == "case" else _as_toml_types(value)
    try:
        keys = StudyFile.model_validate(values)
    except ValidationError as failure:
        # Unknown keys come first, since a misspelt key is often the cause of the other errors.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        lines = [f"{name}: {_describe_error(error)}" for error in errors[:_MAX_ERRORS_SHOWN]]
        raise InputError("\n".join(lines)) from None
    if keys.case is None and keys.prices is None:
        raise InputError(f"{name}: the key case is missing. Add it; or without a grid, `prices`.")
    if keys.case is not None and keys.prices is not None:
        raise InputError(
            f"{name}: it has both `case` and `prices`. Keep the one to value rights by."
        )
    return keys


def _as_toml_types(value: Any) -> Any:
    """A value from Python in the types that TOML would give, which are all that the models take."""
    if is_frame(value):
        return value
    if isinstance(value, Mapping):
        return {str(key): _as_toml_types(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return _as_toml_types(value.tolist())
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [_as_toml_types(item) for item in value]
    if hasattr(value, "__fspath__"):
        return str(value)
    return value


def _describe_error(error: Mapping[str, Any]) -> str:
    """One of pydantic's errors, as sentences that begin with the key."""
    location = [part for part in error["loc"] if part not in _MARKERS]
    key = _dotted_key(location)
    is_top_level = len(location) == 1
    if error["type"] == "missing":
        return f"the key {key} is missing. Add it."
    if error["type"] == "extra_forbidden" and WITH_CHANCES in error["loc"]:
        return f"{key} is not a known key. Give `values` and `chances`."
    if error["type"] == "extra_forbidden":
        section = StudyFile if is_top_level else _sections()[location[0]]
        return f"{key} is not a known key. {_remedy_for_unknown_key(location[-1], section)}"
    if error["type"] == "list_type" and is_top_level:
        return f"{key} must be a list of tables. Head each entry with [[{key}]]."
    return f"{key} {_describe_bad_value(error)}"


def _dotted_key(location: Sequence[str | int]) -> str:
    """A location such as `players[2].max_mw`, with the entries of a list counted from 1."""
    key = ""
    for part in location:
        if isinstance(part, int):
            key += f"[{part + 1}]"
        else:
            key += f".{printable(part)}"
    return key.removeprefix(".")


def _sections() -> dict[str, type[BaseModel]]:
    """The model of each table of the file, such as [risk], and of each list of them."""
    sections = {}
    for name, field in StudyFile.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                sections[name] = kind
    return sections


def _remedy_for_unknown_key(key: str, section: type[BaseModel]) -> str:
    """Say where the key belongs if it is only misplaced, and otherwise offer the nearest one."""
    if key == "case":
        return "Put it at the top of the file, before any table."
    tables = [f"[{name}]" for name, model in _sections().items() if key in model.model_fields]
    if tables:
        return f"It belongs under {' or '.join(tables)}."
    return suggestion(key, section.model_fields)


def _describe_bad_value(error: Mapping[str, Any]) -> str:
    """The rest of a sentence about a key, such as "is 10, but should be less than 1."."""
    value = error["input"]
    shown = quoted(value) if isinstance(value, str) else printable(value)[:60]
    return f"is {shown}, but {_requirement(error)}."


def _requirement(error: Mapping[str, Any]) -> str:
    kind = error["type"]
    if kind in ("model_type", "dict_type"):
        return "should be a table of keys and values"
    if kind in ("int_type", "float_type") and isinstance(error["input"], str):
        return "should be a number, without quotation marks"
    if kind == "list_type":
        return "should be a list in square brackets, such as [1, 4]"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "string_pattern_mismatch":
        return "should have no space at either end"
    # pydantic's own sentence starts with a subject of one word, as in "Input should be ...".
    _, _, requirement = error["msg"].partition(" ")
    return requirement
