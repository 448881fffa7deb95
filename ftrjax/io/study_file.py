"""The keys of a study file, their defaults and their ranges."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
)

from ftrjax.errors import InputError
from ftrjax.io.files import decode, warn_of_code_page
from ftrjax.io.limits import MAX_SCENARIOS
from ftrjax.io.names import printable, quoted, suggestion

Solver = Literal["active-set", "smoothed-newton"]
Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0, le=1e9)]
Tolerance = Annotated[float, Field(gt=0, le=1e15)]
Row = Annotated[int, Field(ge=1)]
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"(?s)^\S(.*\S)?$")]
AnyCase = BeforeValidator(lambda word: word.lower() if isinstance(word, str) else word)

# Text in quotation marks, or else a no-break space, as pasting from a web page leaves them.
_TEXT_OR_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\xa0\u202f]""")


def _form(value: Any) -> str:
    """Which branch of a union a value is meant for, so that only that one's error is shown."""
    return "<many>" if isinstance(value, dict | list) else "<one>"


def is_frame(value: Any) -> bool:
    return any(kind.__name__ == "DataFrame" for kind in type(value).__mro__)


def _table(value: Any) -> Any:
    if not (isinstance(value, str) and value) and not is_frame(value):
        raise ValueError("should name a file, in quotation marks")
    return value


def _keyword_or_table(value: Any) -> Any:
    if isinstance(value, str) and value.lower() in ("none", "n-1"):
        return value.lower()
    if not is_frame(value) and not (isinstance(value, str) and re.search(r"\.[a-zA-Z]+$", value)):
        raise ValueError("should be 'none' or 'n-1', a list of lines, or a table's file")
    return value


Table = Annotated[Any, AfterValidator(_table)]
AsList = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Tables = Annotated[list[Table], Field(min_length=1), AsList]
OneTable = Annotated[Tables, Field(max_length=1)]
ShareByName = Annotated[
    Annotated[Share, Tag("<one>")] | Annotated[dict[str, Share], Tag("<many>")],
    Discriminator(_form),
]
AmountByPath = Annotated[
    Annotated[Amount, Tag("<one>")] | Annotated[dict[str, Amount], Tag("<many>")],
    Discriminator(_form),
]
Contingencies = Annotated[
    Annotated[Any, AfterValidator(_keyword_or_table), Tag("<one>")]
    | Annotated[list[Row], Tag("<many>")],
    Discriminator(_form),
]
Hubs = Annotated[
    Annotated[Table, Tag("<one>")] | Annotated[dict[Name, dict[str, Amount]], Tag("<many>")],
    Discriminator(_form),
]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class PathSection(_Section):
    name: Name | None = None
    line: Row | None = None
    source: Any = None  # a bus number or a hub's name
    sink: Any = None
    reserve_price: Amount | None = None


class PlayerSection(_Section):
    name: Name | None = None
    generators: list[Row] = []
    risk_aversion: Annotated[float, Field(ge=-1, le=1e9)] = 0.0
    loads: list[Annotated[int, Field(ge=0)]] = []
    risk_tolerance: Tolerance | None = None
    max_mw: AmountByPath | None = None


class ForwardSection(_Section):
    trader_tolerance: Tolerance | None = None
    model_risk: Amount | None = None
    options: bool = True


class DispatchSection(_Section):
    min_output: Annotated[Literal["enforce", "ignore"], AnyCase] = "enforce"
    solver: Annotated[Solver, AnyCase] = "active-set"
    overload_price: Annotated[float, Field(gt=0, le=1e6)] | None = None


class RiskSection(_Section):
    deviation: ShareByName = 0.1
    up_probability: ShareByName = 0.5
    netting: Annotated[Literal["gross", "net"], AnyCase] = "gross"


class AuctionSection(_Section):
    design: Annotated[Literal["path", "network"], AnyCase] = "path"
    capacity: Amount = 1.0
    reserve_price: Amount = 0.0
    contingencies: Contingencies = "none"
    interfaces: Table | None = None
    ratings: Table | None = None
    outage_rating: Annotated[Literal["a", "b", "c"], AnyCase] | None = None


class ScenarioSection(_Section):
    count: Annotated[int, Field(ge=1, le=MAX_SCENARIOS)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    sigma: Annotated[float, Field(ge=0, le=3)] = 0.05
    correlation: Share = 0.5
    file: str | None = None
    by: Annotated[Literal["bus", "area", "total"], AnyCase] | None = None
    profile: str | None = None
    zones: dict[str, Annotated[int, Field(ge=0)]] = {}
    skip_blank: bool = False
    availability: Tables | None = None
    cost_factors: Tables | None = None
    outages: OneTable | None = None
    cost_sigma: Annotated[float, Field(ge=0, le=3)] = 0.0
    unit_outage_rate: ShareByName = 0.0
    line_outage_rate: ShareByName = 0.0


class StudyFile(_Section):
    case: Any  # a file or a name; from Python, anything that `read_case` takes
    paths: list[PathSection] = []
    hubs: Hubs = {}
    players: list[PlayerSection] = []
    dispatch: DispatchSection = DispatchSection()
    risk: RiskSection = RiskSection()
    auction: AuctionSection = AuctionSection()
    forward: ForwardSection = ForwardSection()
    scenarios: ScenarioSection = ScenarioSection()


_SECTIONS: dict[str, type[BaseModel]] = {
    name: model
    for name, field in StudyFile.model_fields.items()
    for model in (field.annotation, *get_args(field.annotation))
    if isinstance(model, type) and issubclass(model, BaseModel)
}


def parse_toml(data: bytes, name: str) -> dict[str, Any]:
    text = _TEXT_OR_SPACE.sub(lambda match: match[1] or " ", decode(data, name))
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name}: not valid TOML: {printable(error)[:200]}. Text needs straight quotation "
            "marks, numbers a decimal point, and file names forward slashes. `ftrjax init CASE` "
            "prints a file to start from."
        ) from None
    if not str(content).isascii():
        warn_of_code_page(data, name)
    return content


def check_study(content: Mapping[str, Any], name: str) -> StudyFile:
    """The study's keys, checked as far as they can be without the case."""
    try:
        return StudyFile.model_validate(
            {key: value if key == "case" else _plain(value) for key, value in content.items()}
        )
    except ValidationError as failure:
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError("\n".join(f"{name}: {_describe(error)}" for error in errors[:5])) from None


def override(scenarios: ScenarioSection, count: int | None, seed: int | None) -> ScenarioSection:
    """The section with a command's options in place of the file's values."""
    given = {key: _plain(v) for key, v in {"count": count, "seed": seed}.items() if v is not None}
    try:
        return ScenarioSection.model_validate(
            {k: getattr(scenarios, k) for k in scenarios.model_fields_set} | given
        )
    except ValidationError as failure:
        error = failure.errors()[0]
        option = "--seed" if error["loc"] == ("seed",) else "--scenarios"
        raise InputError(f"{option} {_fault(error)}") from None


def _plain(value: Any) -> Any:
    """What a dictionary from Python holds, in the types that TOML would give."""
    if is_frame(value):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [_plain(item) for item in value]
    return str(value) if hasattr(value, "__fspath__") else value


def _describe(error: Any) -> str:
    location = [part for part in error["loc"] if part not in ("<one>", "<many>", "[key]")]
    steps = (f"[{p + 1}]" if isinstance(p, int) else f".{printable(p)}" for p in location)
    place = "".join(steps).removeprefix(".")
    if error["type"] == "missing":
        return f"the key {place} is missing. Add it."
    if error["type"] == "extra_forbidden":
        section = _SECTIONS[location[0]] if len(location) > 1 else StudyFile
        return f"{place} is not a known key. {_nearest_key(location[-1], section)}"
    if error["type"] == "list_type" and len(location) == 1:
        return f"{place} must be a list of tables. Head each entry with [[{place}]]."
    return f"{place} {_fault(error)}"


def _nearest_key(word: str, section: type[BaseModel]) -> str:
    if word == "case":
        return "Put it at the top of the file, before any table."
    homes = [f"[{name}]" for name, model in _SECTIONS.items() if word in model.model_fields]
    if homes:
        return f"It belongs under {' or '.join(homes)}."
    return suggestion(word, section.model_fields)


def _fault(error: Any) -> str:
    value = error["input"]
    shown = quoted(value) if isinstance(value, str) else printable(value)[:60]
    if error["type"] in ("model_type", "dict_type"):
        return f"is {shown}, but should be a table of keys and values."
    if error["type"] in ("int_type", "float_type") and isinstance(value, str):
        return f"is {shown}, but should be a number, without quotation marks."
    if error["type"] == "list_type":
        return f"is {shown}, but should be a list in square brackets, such as [1, 4]."
    if error["type"] == "value_error":
        return f"is {shown}, but {error['ctx']['error']}."
    if error["type"] == "string_pattern_mismatch":
        return f"is {shown}, but should have no space at either end."
    return f"is {shown}, but {error['msg'].split(' ', 1)[1]}."
