"""A power-flow case with named columns, whatever the format of the file that it came from.

Shapes: B buses, L lines and G units, in the file's row order. Rows that are out of service stay,
so that row numbers mean what they mean in the file.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Buses:
    """The columns of a case's table of buses."""

    number: np.ndarray  # [B] the user's own numbers
    in_service: np.ndarray  # [B] bool
    load: np.ndarray  # [B] MW
    shunt: np.ndarray  # [B] MW of fixed demand, less fixed generation; no scenario changes it
    area: np.ndarray  # [B] area numbers
    zone: np.ndarray | None = None  # [B] zone numbers; None if the source has none


@dataclass(frozen=True, eq=False)
class Lines:
    """The columns of a case's table of branches: its lines and transformers."""

    from_bus: np.ndarray  # [L] bus index
    to_bus: np.ndarray  # [L] bus index
    in_service: np.ndarray  # [L] bool, False also where either end is out of service
    reactance: np.ndarray  # [L] per unit
    tap: np.ndarray  # [L] ratio, 1 for a plain line
    shift: np.ndarray  # [L] degrees of phase shift
    rating: np.ndarray  # [L] MW, RATE_A; inf for none
    outage_rating: np.ndarray  # [L] MW, RATE_C or else RATE_A; inf for none
    angle_min: np.ndarray  # [L] degrees, the from bus's less the to bus's; -inf for none
    angle_max: np.ndarray  # [L] degrees; inf for none
    rating_b: np.ndarray | None = None  # [L] MW, RATE_B or else RATE_A; None if the source has none


@dataclass(frozen=True)
class Polynomial:
    """A cost of `constant + linear * p + quadratic * p**2` in $/h, for p in MW."""

    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0


@dataclass(frozen=True)
class Piecewise:
    """A convex cost: the highest of the lines `intercept + slope * p`, whose slopes ascend."""

    intercepts: tuple[float, ...]  # $/h
    slopes: tuple[float, ...]  # $/MWh


@dataclass(frozen=True, eq=False)
class Units:
    """The columns of a case's table of generating units, and their costs."""

    bus: np.ndarray  # [G] bus index
    in_service: np.ndarray  # [G] bool, False also where the bus is out of service
    min_output: np.ndarray  # [G] MW
    max_output: np.ndarray  # [G] MW
    cost: tuple[Polynomial | Piecewise, ...]  # [G]
    must_run: np.ndarray  # [G] bool, True where the minimum output can never be ignored


class CaseNames(NamedTuple):
    """The case's own names, for each row of a table or else for none. A name may be empty."""

    units: tuple[str, ...] = ()
    fuels: tuple[str, ...] = ()  # of the units
    lines: tuple[str, ...] = ()
    buses: tuple[str, ...] = ()
    # Each line's buses and ID, such as 101-205-1. A transformer's windings share theirs.
    circuits: tuple[str, ...] = ()
    line_remarks: tuple[str, ...] = ()  # comments on the lines' records, used by some as names


class Tables(NamedTuple):
    """What messages call the source's tables, as in "Give a row of {lines}, 1 to 11."."""

    buses: str = "mpc.bus"
    lines: str = "mpc.branch"
    units: str = "mpc.gen"


@dataclass(frozen=True, eq=False)
class Case:
    """What the DC model needs of a case, already checked."""

    name: str  # the file or other source, as messages should name it
    base_mva: float
    buses: Buses
    lines: Lines
    units: Units
    sha256: str  # of the file, or of the tables where there is no file
    tables: Tables = field(default_factory=Tables)
    names: CaseNames = field(default_factory=CaseNames)
    # For the index of a unit that is out of service, why it could not be put in service.
    unusable_units: Mapping[int, str] = field(default_factory=dict)

    def describe_line(self, line: int) -> str:
        """The line with this index as a user knows it: `line 3 (bus 2 to bus 7)`."""
        from_bus = self.buses.number[self.lines.from_bus[line]]
        to_bus = self.buses.number[self.lines.to_bus[line]]
        return f"line {line + 1} (bus {from_bus} to bus {to_bus})"
