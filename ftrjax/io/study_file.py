"""The keys of a study file, with their types, defaults and ranges.

Each table of the file is a pydantic model. These models check what can be checked without the case.
`study_parsing.py` fills them in and words their errors, and `studies.py` checks the rest.
"""

import datetime
import re
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from ftrjax.io.limits import MAX_SCENARIOS

Solver = Literal["active-set", "smoothed-newton"]
MinOutput = Literal["enforce", "ignore"]
Netting = Literal["gross", "net"]
Design = Literal["path", "network"]

# Some keys take either one value or a collection. Their unions are tagged with these words, so
# that pydantic tries only the branch that was meant, and reports one error instead of two.
ONE_VALUE = "<one>"
MANY_VALUES = "<many>"
WITH_CHANCES = "<chances>"

MOST_PROFILES = 100_000
_SUM_ROUNDING = 1e-6  # by which chances may miss a sum of 1

_FILE_SUFFIX = re.compile(r"\.[a-zA-Z]+$")


def is_frame(value: Any) -> bool:
    """Whether the value is a DataFrame. It goes by the class's name, so as not to import pandas."""
    return any(kind.__name__ == "DataFrame" for kind in type(value).__mro__)


def _one_or_many(value: Any) -> str:
    return MANY_VALUES if isinstance(value, dict | list) else ONE_VALUE


def _form_of_tolerances(value: Any) -> str:
    return WITH_CHANCES if isinstance(value, dict | TypesSection) else _one_or_many(value)


def _check_not_empty(tolerances: list[float]) -> list[float]:
    if not tolerances:
        raise ValueError("should list at least one tolerance, such as [500, 2000]")
    return tolerances


def _lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _check_table(value: Any) -> Any:
    is_file_name = isinstance(value, str) and value != ""
    if is_file_name or is_frame(value):
        return value
    raise ValueError("should name a file, in quotation marks")


def _check_mw_or_table(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float):
        try:
            return _check_table(value)
        except ValueError:
            raise ValueError("should be a number of MW, or name a file of them") from None
    if not 0 <= value <= 1e9:
        raise ValueError("should be 0 or more; for the other way, swap the source and the sink")
    return float(value)


def _check_unit(value: Any) -> Any:
    is_row = isinstance(value, int) and not isinstance(value, bool)
    if is_row and value < 1:
        raise ValueError("should be 1 or more, since rows count from 1")
    if not is_row and not (isinstance(value, str) and value.strip()):
        raise ValueError("should be a unit's row, or its name in quotation marks")
    return value


def _as_text(value: Any) -> Any:
    """TOML takes `2026` for a number and `2026-07-01` for a date."""
    return str(value) if isinstance(value, int | datetime.date) else value


def _check_keyword_or_table(value: Any) -> Any:
    if is_frame(value):
        return value
    if isinstance(value, str):
        if value.lower() in ("none", "n-1"):
            return value.lower()
        # Without a suffix, the text is more likely a mistaken keyword than the name of a file.
        if _FILE_SUFFIX.search(value):
            return value
    raise ValueError("should be 'none' or 'n-1', a list of lines, or a table's file")


# Single values. The upper bounds are far above any real figure, and keep products from overflowing.
Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0, le=1e9)]
Tolerance = Annotated[float, Field(gt=0, le=1e15)]
Sigma = Annotated[float, Field(ge=0, le=3)]  # the standard deviation of a factor's logarithm
Row = Annotated[int, Field(ge=1)]  # a row of one of the case's tables, counted from 1
Number = Annotated[int, Field(ge=0)]  # the number that the case gives to a bus or an area
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"(?s)^\S(.*\S)?$")]
Unit = Annotated[Any, AfterValidator(_check_unit)]  # a row, or a name
Days = Annotated[Name, BeforeValidator(_as_text)]  # a date, or a period's name
AnyLetterCase = BeforeValidator(_lower_case)

# A table is the name of a file or, from Python, a DataFrame. One table may stand for a list of one.
Table = Annotated[Any, AfterValidator(_check_table)]
Tables = Annotated[list[Table], Field(min_length=1), BeforeValidator(_as_list)]
OneTable = Annotated[Tables, Field(max_length=1)]

# Keys that take one value or a collection.
ShareByName = Annotated[
    Annotated[Share, Tag(ONE_VALUE)] | Annotated[dict[str, Share], Tag(MANY_VALUES)],
    Discriminator(_one_or_many),
]
AmountByPath = Annotated[
    Annotated[Amount, Tag(ONE_VALUE)] | Annotated[dict[str, Amount], Tag(MANY_VALUES)],
    Discriminator(_one_or_many),
]
Contingencies = Annotated[
    Annotated[Any, AfterValidator(_check_keyword_or_table), Tag(ONE_VALUE)]
    | Annotated[list[Row], Tag(MANY_VALUES)],
    Discriminator(_one_or_many),
]
TableOrWeights = Annotated[
    Annotated[Table, Tag(ONE_VALUE)] | Annotated[dict[Name, dict[str, Amount]], Tag(MANY_VALUES)],
    Discriminator(_one_or_many),
]


class _Section(BaseModel):
    """A table of the file. It refuses unknown keys, NaN, and a number in quotation marks."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


ToleranceList = Annotated[list[Tolerance], AfterValidator(_check_not_empty)]


class TypesSection(_Section):
    """The tolerances that a holder may have, with the chance of each."""

    values: ToleranceList = []
    chances: list[Annotated[float, Field(gt=0, le=1)]] = []

    @model_validator(mode="after")
    def _check_chances(self) -> "TypesSection":
        if not self.values:
            raise ValueError("should list its `values`, such as [500, 2000]")
        if len(self.chances) != len(self.values):
            raise ValueError(f"should have a chance for each of its {len(self.values)} values")
        if abs(sum(self.chances) - 1) > _SUM_ROUNDING:
            raise ValueError(
                f"its chances add up to {sum(self.chances):.7g}. Make them add up to 1, or for"
                " equal chances give only the list of values"
            )
        return self


# One tolerance, a list of equally likely ones, or a table of them with their chances.
ToleranceTypes = Annotated[
    Annotated[Tolerance, Tag(ONE_VALUE)]
    | Annotated[ToleranceList, Tag(MANY_VALUES)]
    | Annotated[TypesSection, Tag(WITH_CHANCES)],
    Discriminator(_form_of_tolerances),
]


class PathSection(_Section):
    """One `[[paths]]` entry, which gives either a line, or a source and a sink."""

    name: Name | None = None
    line: Row | None = None
    source: Any = None  # a bus, or a hub's name
    sink: Any = None
    reserve_price: Amount | None = None  # $/MWh; None leaves it to [auction]


class DeliverySection(_Section):
    """One of a player's `deliveries`."""

    source: Any  # a bus, a hub, or a point of the prices
    sink: Any
    mw: Annotated[Any, AfterValidator(_check_mw_or_table)]
    column: Name | None = None  # of that table, if it has several


class PlayerSection(_Section):
    """One `[[players]]` entry as it is written. `players.Player` is its checked form."""

    name: Name | None = None
    generators: list[Unit] = []
    risk_aversion: Annotated[float, Field(ge=-1, le=1e9)] = 0.0
    loads: list[Number] = []
    deliveries: list[DeliverySection] = []
    risk_tolerance: ToleranceTypes | None = None  # $/h
    risk_tolerance_usd: ToleranceTypes | None = None  # the same for the whole term
    max_mw: AmountByPath | None = None


class ForwardSection(_Section):
    """`[forward]`, the settings of the forward auction.

    None stands for a default that is scaled to the scenarios, and so is not known until they run.
    """

    trader_tolerance: ToleranceTypes | None = None  # $/h, of all the traders together
    model_risk: Amount | None = None  # $/MWh, the standard deviation of an error in each payoff
    options: bool = True  # whether options are on sale beside the obligations
    tolerance_spread: Annotated[float, Field(ge=1, le=1000)] | None = None  # see `Tolerances`
    profiles: Annotated[int, Field(ge=1, le=MOST_PROFILES)] = 512  # beyond it they are sampled

    def recorded(self) -> dict[str, Any]:
        """As `run.json` has it. A resumed run must match stored ones, which lack two keys."""
        return self.model_dump(exclude={"tolerance_spread", "profiles"} - self.model_fields_set)


class DispatchSection(_Section):
    """`[dispatch]`, which says how the DC optimal power flow is posed and solved."""

    min_output: Annotated[MinOutput, AnyLetterCase] = "enforce"
    solver: Annotated[Solver, AnyLetterCase] = "active-set"
    overload_price: Annotated[float, Field(gt=0, le=1e6)] | None = None  # None allows no overload
    contingencies: Contingencies | None = None  # None is "none", and is not recorded
    interfaces: Table | None = None
    outage_rating: Annotated[Literal["a", "b", "c"], AnyLetterCase] | None = None


class RiskSection(_Section):
    """`[risk]`, the changes of load from which the players forecast congestion."""

    deviation: ShareByName = 0.1  # the size of a change, as a share of the bus's load
    up_probability: ShareByName = 0.5  # the chance that a change is a rise
    netting: Annotated[Netting, AnyLetterCase] = "gross"


class AuctionSection(_Section):
    """`[auction]`, the auction's design and the limits that its awards must respect."""

    design: Annotated[Design, AnyLetterCase] = "path"
    capacity: Amount = 1.0  # the share of each rating that is on sale
    reserve_price: Amount = 0.0  # $/MWh
    contingencies: Contingencies = "none"
    interfaces: Table | None = None
    ratings: Table | None = None
    outage_rating: Annotated[Literal["a", "b", "c"], AnyLetterCase] | None = None


class ScenarioSection(_Section):
    """`[scenarios]`, which says what varies from one scenario to the next."""

    # Loads that are drawn at random.
    count: Annotated[int, Field(ge=1, le=MAX_SCENARIOS)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    sigma: Sigma = 0.05
    correlation: Share = 0.5
    # Loads that are read from a table.
    file: str | None = None
    by: Annotated[Literal["bus", "area", "total"], AnyLetterCase] | None = None
    profile: str | None = None
    zones: dict[str, Number] = {}
    skip_blank: bool = False
    # Tables of what varies beside the loads.
    availability: Tables | None = None
    cost_factors: Tables | None = None
    outages: OneTable | None = None
    # Draws of what varies beside the loads.
    cost_sigma: Sigma = 0.0
    unit_outage_rate: ShareByName = 0.0
    line_outage_rate: ShareByName = 0.0


class TermSection(_Section):
    """`[term]`, the period for which rights are sold, and the history that stands for it."""

    period: Days | None = None
    market: Name | None = None
    classes: Annotated[list[Name], Field(min_length=1), BeforeValidator(_as_list)] | None = None
    history: Annotated[list[Days], Field(min_length=2, max_length=2)] | None = None
    holdings: Table | None = None


class StudyFile(_Section):
    """The whole file. It needs either a `case` or `prices`."""

    case: Any = None  # a file or a name; from Python, anything that `read_case` takes
    prices: Tables | None = None  # files or folders
    paths: list[PathSection] = []
    hubs: TableOrWeights = {}
    players: list[PlayerSection] = []
    dispatch: DispatchSection = DispatchSection()
    risk: RiskSection = RiskSection()
    auction: AuctionSection = AuctionSection()
    forward: ForwardSection = ForwardSection()
    scenarios: ScenarioSection = ScenarioSection()
    term: TermSection = TermSection()
