"""The transformers of a RAW file, as lines with a tap at their start.

In PSS/E an impedance lies between two ideal transformers, of ratios t1 and t2 in per unit of their
buses' voltages. That is a line with the tap t1 / t2 and t2**2 times that impedance. Three windings
are three such lines, to a star point whose own ratio is 1.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ftrjax.io.cases.raw_records import LineRatings, RawFile, Record

FIELDS = "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT"
RATINGS = "RATEA RATEB RATEC"
MORE_RATINGS = " ".join(f"RATE{k}" for k in range(4, 13))  # from version 34
_IMPEDANCES = "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1"
_MOST_IMPEDANCE_CELLS = 11  # those, and the voltage and angle of the star point
_WINDING_OUT = (4, 2, 3)  # the STAT that takes out each winding alone


class Line(NamedTuple):
    start: int  # bus number
    end: int  # bus number; 0 for a star point that has none yet
    reactance: float  # per unit
    ratings: LineRatings
    in_service: bool
    key: str  # its buses and its circuit, such as 101-205-1
    name: str
    tap: float = 0.0  # 0 for a plain line
    shift: float = 0.0  # degrees
    is_corrected: bool = False  # whether it refers to an impedance correction table
    remark: str = ""  # its record's comment, which may be a name as well


def line_names(record: Record, key: str) -> tuple[str, str]:
    """A line's `name` and `remark`. Without a field for it, some operators name it in a comment."""
    comment, is_name = record.name_in_comment()
    return record.text("NAME", comment if is_name and comment else key), comment


def bus_number(record: Record, field: str, voltages: Mapping[int, float]) -> int:
    """A minus sign only marks the metered end."""
    if (number := abs(record.whole(field))) not in voltages:
        raise record.fault(field, "is not among the buses")
    return number


def read_transformer(
    file: RawFile, first: Record, voltages: Mapping[int, float], base_mva: float
) -> list[Line]:
    """The one or three lines of the transformer whose `first` record has just been read."""
    has_three_windings = first.whole("K", 0) != 0
    bus_fields = ("I", "J", "K") if has_three_windings else ("I", "J")
    buses = [bus_number(first, field, voltages) for field in bus_fields]
    status = first.whole("STAT", 1, range(5 if has_three_windings else 2))
    impedances = file.take("transformer").laid_out("a transformer's impedances", _IMPEDANCES)
    if any(impedances.cells[_MOST_IMPEDANCE_CELLS:]):  # Then it is some other record.
        raise impedances.fault("R1-2", "starts too long a line")
    fields = _winding_fields(file.version)
    windings = [file.take("transformer").laid_out("a winding", fields) for _ in buses]
    ratio_code = first.whole("CW", 1, range(1, 4))
    ratios = [
        _ratio(winding, ratio_code, voltages[bus])
        for winding, bus in zip(windings, buses, strict=True)
    ]
    impedance_code = first.whole("CZ", 1, range(1, 4))
    key = "-".join(map(str, [*buses, first.text("CKT", "1")]))
    name, remark = line_names(first, key)

    def line(winding: int, *, end: int, reactance: float, tap: float, in_service: bool) -> Line:
        own = windings[winding]
        return Line(
            start=buses[winding],
            end=end,
            reactance=reactance,
            ratings=own.ratings(),
            in_service=in_service,
            key=key,
            name=name,
            tap=tap,
            shift=own.number("ANG", 0),
            is_corrected=own.whole("TAB", 0) != 0,
            remark=remark,
        )

    if not has_three_windings:
        reactance = _reactance(impedances, "1-2", impedance_code, base_mva) * ratios[1] ** 2
        tap = ratios[0] / ratios[1]
        return [line(0, end=buses[1], reactance=reactance, tap=tap, in_service=status == 1)]
    star = _star_reactances(impedances, impedance_code, base_mva)
    return [
        line(k, end=0, reactance=star[k], tap=ratios[k], in_service=status not in (0, out_alone))
        for k, out_alone in enumerate(_WINDING_OUT)
    ]


def _winding_fields(version: int) -> str:
    more_ratings = MORE_RATINGS if version >= 34 else ""
    node = "NODE" if version >= 35 else ""
    return f"WINDV NOMV ANG {RATINGS} {more_ratings} COD CONT {node} RMA RMI VMA VMI NTP TAB"


def _star_reactances(impedances: Record, code: int, base_mva: float) -> list[float]:
    """Each winding's reactance in the star equivalent: X1 = (X12 + X31 - X23) / 2, and so on."""
    between = [_reactance(impedances, pair, code, base_mva) for pair in ("2-3", "3-1", "1-2")]
    star = [sum(between) / 2 - opposite for opposite in between]
    rounding_error = 1e-12 * max(map(abs, between))
    return [0.0 if abs(reactance) < rounding_error else reactance for reactance in star]


def _ratio(winding: Record, code: int, voltage: float) -> float:
    """CW is 1 for per unit of the bus's voltage, 2 for kV, 3 for per unit of the winding's own."""
    ratio = winding.amount("WINDV", 0) or (voltage if code == 2 else 1)  # 0 is the default too
    nominal = winding.amount("NOMV", 0)
    if code == 2 or (code == 3 and nominal):
        if not voltage:
            raise winding.fault("WINDV", f"needs the bus's BASKV, which is 0, since CW is {code}")
        ratio *= (1 if code == 2 else nominal) / voltage
    if not 0.1 < ratio < 10:
        raise winding.fault("WINDV", f"gives a ratio of {ratio:g} per unit, since CW is {code}")
    return ratio


def _reactance(record: Record, pair: str, code: int, base_mva: float) -> float:
    """CZ is 1 for per unit on the system's MVA, 2 on the pair's own, 3 for watts lost and |Z|."""
    reactance = record.number(f"X{pair}")
    if code == 1:
        return reactance
    if not (own_mva := record.amount(f"SBASE{pair}", base_mva)):
        raise record.fault(f"SBASE{pair}", "is no base for the impedance")
    if code == 3:
        resistance = record.amount(f"R{pair}", 0) / 1e6 / own_mva
        if resistance > reactance:
            raise record.fault(f"X{pair}", "is less than the resistance that the losses imply")
        reactance = math.sqrt(reactance**2 - resistance**2)
    return reactance * base_mva / own_mva
