"""The branches of a pandapower network, one for each circuit."""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.grid.case import Lines
from ftrjax.io.cases.matlab import position
from ftrjax.io.cases.pandapower_tables import NAME, Elements
from ftrjax.io.files import import_extra
from ftrjax.io.names import printable

_MOST_CIRCUITS = 1000
_WINDINGS = ("hv", "mv", "lv")
_NO_IMPEDANCE = ", and the row gives no impedance or ratio. Check its voltages, losses and taps."


def read_lines(
    network: Any, switch: Elements, node: np.ndarray, inner: dict[str, np.ndarray], base: float
) -> Lines:
    """The rows of line, trafo, trafo3w, impedance, xward and switch, then the further circuits.

    `node` is the case's bus for each row of `net.bus`, and `inner` that inside each xward and
    trafo3w. The used rows of `switch` are the closed ones between buses that have an impedance.
    """
    buses = Elements(network, "bus")
    kv = buses.positive("vn_kv")
    opened = network.switch[~switch.flag("closed", True)]
    blocks: list[np.ndarray] = []

    def live(kind: str, code: str, *ends: str) -> tuple[Any, ...]:
        """A table without the rows that a switch or a bus cuts off, and the rows of its ends."""
        table = Elements(network, kind)
        rows = [table.bus(end) for end in ends]
        cuts = opened[opened.et == code]
        if kind == "trafo3w":  # one winding can be cut off by itself
            places = pd.MultiIndex.from_arrays([table.frame.index, table.cells(ends[0])])
            table.used &= ~places.isin(list(zip(cuts.element, cuts.bus, strict=True)))
        else:
            table.used &= ~table.frame.index.isin(cuts.element)
        table.used &= buses.used[rows].all(axis=0)
        return table, *rows

    def add(table: Elements, *columns: Any, tap: Any = 1.0, shift: Any = 0.0) -> None:
        """Append rows from their starts, ends, reactances and ratings."""
        count = table.positive("parallel", 1)
        odd = (count % 1 != 0) | (count > _MOST_CIRCUITS)
        table.refuse(odd, "parallel", f". Write a whole number from 1 to {_MOST_CIRCUITS}.")
        if table.kind not in ("line", "trafo"):
            table.refuse(
                count > 1, "parallel", ", which pandapower ignores. Give each its own row."
            )
        blocks.append(np.array(np.broadcast_arrays(*columns, tap, shift, table.used, count), float))

    line, start, end = live("line", "l", "from_bus", "to_bus")
    ohms = line.number("x_ohm_per_km") * line.number("length_km")
    rating = _rating(line, "max_i_ka") * kv[start] * np.sqrt(3)
    add(line, node[start], node[end], ohms * base / kv[start] ** 2, rating)

    trafo, start, end = live("trafo", "t", "hv_bus", "lv_bus")
    windings = [live("trafo3w", "t3", f"{side}_bus") for side in _WINDINGS]
    is_wound = np.any([table.used for table, _ in windings], axis=0)
    (x, tap, shift), *by_winding = _transformers(network, trafo.used, is_wound)
    trafo.refuse(~(np.isfinite(x + shift) & (tap > 0)), "vk_percent", _NO_IMPEDANCE)
    add(trafo, node[start], node[end], x, _rating(trafo, "sn_mva"), tap=tap, shift=shift)
    for side, (table, bus), (x, tap, shift) in zip(_WINDINGS, windings, by_winding, strict=True):
        table.refuse(~(np.isfinite(x + shift) & (tap > 0)), f"vk_{side}_percent", _NO_IMPEDANCE)
        ends = (node[bus], inner["trafo3w"])[:: 1 if side == "hv" else -1]
        add(table, *ends, x, _rating(table, f"sn_{side}_mva"), tap=tap, shift=shift)

    table, start, end = live("impedance", "", "from_bus", "to_bus")
    x = table.number("xft_pu") * base / table.positive("sn_mva")
    add(table, node[start], node[end], x, _rating(table, "sn_mva"))
    table, bus = live("xward", "", "bus")
    add(table, node[bus], inner["xward"], table.number("x_ohm") * base / kv[bus] ** 2, np.inf)
    start, end = switch.bus(), switch.bus("element")
    x = switch.number("z_ohm") / np.sqrt(5) * base / kv[start] ** 2  # pandapower's r / x of 2
    add(switch, node[start], node[end], x, np.inf)
    blocks[-1] = blocks[-1][:, switch.used]

    rows = np.hstack(blocks)
    rows = np.hstack([rows, np.repeat(rows, rows[-1].astype(int) - 1, axis=1)])
    start, end, x, rating, tap, shift, used, _ = rows
    ends, free = (start.astype(np.int64), end.astype(np.int64)), np.full(len(x), np.inf)
    return Lines(*ends, used > 0, x, tap, shift, rating, rating, -free, free)


def _rating(table: Elements, column: str) -> np.ndarray:
    """One circuit's limit, in the unit of that column."""
    factors = []
    for name, default in ((column, 0), ("max_loading_percent", 100)):
        factors.append(table.number(name, default, unbounded=True))
        table.refuse(factors[-1] < 0, name, ". Write a limit above 0.")
        table.warn(
            table.used & (factors[-1] == 0), f"{name} is not set above 0, so no limit holds."
        )
    return np.where(np.equal(factors, 0), np.inf, factors).prod(0) / 100 * table.positive("df", 1)


def _transformers(network: Any, two: np.ndarray, three: np.ndarray) -> list[Any]:
    """Reactance, tap and shift [3, rows] of one circuit: of net.trafo, then of each winding.

    pandapower's converter works them out, on a network of the chosen transformers alone.
    """
    used = np.r_[two, three, three, three]
    values = np.tile([[0.0], [1.0], [0.0]], len(used))
    if used.any():
        pandapower = import_extra("pandapower", "pandapower", f"Reading {NAME}")
        converter = import_extra("pandapower.converter.pypower", "pandapower", f"Reading {NAME}")
        bare = copy.deepcopy(network)
        for kind, frame in network.items():
            if isinstance(frame, pd.DataFrame) and {"in_service", "et"} & set(frame.columns):
                bare[kind] = frame.iloc[:0].copy()
        bare.bus = network.bus.assign(in_service=True).reset_index(drop=True)
        for kind, rows in (("trafo", two), ("trafo3w", three)):
            frame = network[kind][rows].reset_index(drop=True)
            ends = {
                c: network.bus.index.get_indexer(frame[c]) for c in frame.filter(regex="v_bus$")
            }
            bare[kind] = frame.assign(in_service=True, parallel=1, df=1.0, **ends)
        try:
            with warnings.catch_warnings(action="ignore"):
                pandapower.create_ext_grid(bare, 0)
                case = converter.to_ppc(bare, init="flat", mode="pf", check_connectivity=False)
            columns = [position("branch", name) for name in ("BR_X", "TAP", "SHIFT")]
            values[:, used] = case["branch"][:, columns].real.T
        except Exception as error:  # pandapower raises errors of many kinds
            raise InputError(
                f"{NAME}: pandapower cannot work out the transformers: {printable(error)[:300]}. "
                "Check the voltages, losses and taps in net.trafo and net.trafo3w."
            ) from None
    return np.split(values, len(two) + len(three) * np.arange(3), axis=1)
