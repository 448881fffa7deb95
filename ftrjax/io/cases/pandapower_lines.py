"""The branches of a pandapower network, one for each circuit."""

import copy
import warnings
from typing import Any, NamedTuple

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
# What the column `et` of net.switch calls the branches that a switch can cut off.
_SWITCH_CODES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
# pandapower gives a switch twice as much resistance as reactance.
_SWITCH_IMPEDANCE_PER_REACTANCE = np.sqrt(5)


class _Branches(NamedTuple):
    """Rows of the network's tables, each of which stands for `circuits` equal lines."""

    from_bus: np.ndarray  # the case's bus index
    to_bus: np.ndarray
    reactance: np.ndarray  # per unit
    rating: np.ndarray  # MW
    tap: np.ndarray
    shift: np.ndarray  # degrees
    in_service: np.ndarray
    circuits: np.ndarray

    def take(self, rows: np.ndarray) -> "_Branches":
        return _Branches._make(column[rows] for column in self)


class _Winding(NamedTuple):
    """The DC model of one circuit of each transformer in a table, or of one of its windings."""

    reactance: np.ndarray  # per unit
    tap: np.ndarray
    shift: np.ndarray  # degrees

    def is_unusable(self) -> np.ndarray:
        return ~(np.isfinite(self.reactance + self.shift) & (self.tap > 0))


def read_lines(
    network: Any,
    switches: Elements,
    bus_index: np.ndarray,
    inner_buses: dict[str, np.ndarray],
    base_mva: float,
) -> Lines:
    """The rows of line, trafo, trafo3w, impedance, xward and switch, then the further circuits.

    `bus_index` is the case's bus for each row of `net.bus`, and `inner_buses` that inside each
    xward and trafo3w. The used `switches` are the closed ones between buses that have an impedance.
    """
    reader = _BranchReader(network, switches, bus_index, inner_buses, base_mva)
    tables = [
        reader.lines(),
        *reader.transformers(),
        reader.impedances(),
        reader.xwards(),
        reader.switches(),
    ]
    branches = _Branches._make(np.concatenate(parts) for parts in zip(*tables, strict=True))

    # The further circuits come last, so that a line's number is its row in the network's tables.
    rows = np.arange(len(branches.circuits))
    further_circuits = np.repeat(rows, branches.circuits - 1)
    branches = branches.take(np.r_[rows, further_circuits])
    no_limit = np.full(len(branches.rating), np.inf)
    return Lines(
        from_bus=branches.from_bus.astype(np.int64),
        to_bus=branches.to_bus.astype(np.int64),
        in_service=branches.in_service,
        reactance=branches.reactance,
        tap=branches.tap,
        shift=branches.shift,
        rating=branches.rating,
        outage_rating=branches.rating,
        angle_min=-no_limit,
        angle_max=no_limit,
    )


class _BranchReader:
    """Reads each table of branches. The arguments are those of `read_lines`."""

    def __init__(
        self,
        network: Any,
        switches: Elements,
        bus_index: np.ndarray,
        inner_buses: dict[str, np.ndarray],
        base_mva: float,
    ) -> None:
        self._network = network
        self._switches = switches
        self._bus_index = bus_index
        self._inner_buses = inner_buses
        self._base_mva = base_mva
        self._buses = Elements(network, "bus")
        self._kv = self._buses.positive("vn_kv")
        self._open_switches = network.switch[~switches.flag("closed", True)]

    def lines(self) -> _Branches:
        table, (start, end) = self._connected("line", "from_bus", "to_bus")
        ohms = table.number("x_ohm_per_km") * table.number("length_km")
        return _branches(
            table,
            from_bus=self._bus_index[start],
            to_bus=self._bus_index[end],
            reactance=self._per_unit(ohms, start),
            rating=_rating(table, "max_i_ka") * self._kv[start] * np.sqrt(3),  # of three phases
        )

    def transformers(self) -> list[_Branches]:
        """Those of two windings, and then each winding of those of three, to its star point."""
        trafo, (start, end) = self._connected("trafo", "hv_bus", "lv_bus")
        sides = {side: self._connected("trafo3w", f"{side}_bus") for side in _WINDINGS}
        has_live_winding = np.any([table.used for table, _ in sides.values()], axis=0)
        model, *side_models = _transformer_models(self._network, trafo.used, has_live_winding)

        trafo.refuse(model.is_unusable(), "vk_percent", _NO_IMPEDANCE)
        two_windings = _branches(
            trafo,
            from_bus=self._bus_index[start],
            to_bus=self._bus_index[end],
            rating=_rating(trafo, "sn_mva"),
            **model._asdict(),
        )
        windings = []
        star_point = self._inner_buses["trafo3w"]
        for side, model in zip(_WINDINGS, side_models, strict=True):
            table, (bus_rows,) = sides[side]
            table.refuse(model.is_unusable(), f"vk_{side}_percent", _NO_IMPEDANCE)
            terminal = self._bus_index[bus_rows]
            # As in pandapower, each winding runs from the higher voltage to the lower.
            winding = _branches(
                table,
                from_bus=terminal if side == "hv" else star_point,
                to_bus=star_point if side == "hv" else terminal,
                rating=_rating(table, f"sn_{side}_mva"),
                **model._asdict(),
            )
            windings.append(winding)
        return [two_windings, *windings]

    def impedances(self) -> _Branches:
        table, (start, end) = self._connected("impedance", "from_bus", "to_bus")
        return _branches(
            table,
            from_bus=self._bus_index[start],
            to_bus=self._bus_index[end],
            reactance=table.number("xft_pu") * self._base_mva / table.positive("sn_mva"),
            rating=_rating(table, "sn_mva"),
        )

    def xwards(self) -> _Branches:
        table, (bus_rows,) = self._connected("xward", "bus")
        return _branches(
            table,
            from_bus=self._bus_index[bus_rows],
            to_bus=self._inner_buses["xward"],
            reactance=self._per_unit(table.number("x_ohm"), bus_rows),
        )

    def switches(self) -> _Branches:
        """Unlike the rows of other tables, a switch that is not used takes up no line's number."""
        table = self._switches
        start = table.bus()
        end = table.bus("element")
        ohms = table.number("z_ohm") / _SWITCH_IMPEDANCE_PER_REACTANCE
        branches = _branches(
            table,
            from_bus=self._bus_index[start],
            to_bus=self._bus_index[end],
            reactance=self._per_unit(ohms, start),
        )
        return branches.take(table.used)

    def _per_unit(self, ohms: np.ndarray, bus_rows: np.ndarray) -> np.ndarray:
        return ohms * self._base_mva / self._kv[bus_rows] ** 2

    def _connected(self, kind: str, *ends: str) -> tuple[Elements, list[np.ndarray]]:
        """A table without what a switch or a bus cuts off, and each end's rows of `net.bus`."""
        table = Elements(self._network, kind)
        bus_rows = [table.bus(end) for end in ends]
        cuts = self._open_switches[self._open_switches.et == _SWITCH_CODES.get(kind, "")]
        if kind == "trafo3w":  # One winding can be cut off by itself.
            (end,) = ends
            windings = pd.MultiIndex.from_arrays([table.frame.index, table.cells(end)])
            is_cut = windings.isin(list(zip(cuts.element, cuts.bus, strict=True)))
        else:
            is_cut = table.frame.index.isin(cuts.element)
        has_live_ends = self._buses.used[bus_rows].all(axis=0)
        return table.only(~is_cut & has_live_ends), bus_rows


def _branches(
    table: Elements,
    *,
    from_bus: np.ndarray,
    to_bus: np.ndarray,
    reactance: np.ndarray,
    rating: np.ndarray | float = np.inf,
    tap: np.ndarray | float = 1.0,
    shift: np.ndarray | float = 0.0,
) -> _Branches:
    shape = table.used.shape
    return _Branches(
        from_bus=from_bus,
        to_bus=to_bus,
        reactance=reactance,
        rating=np.broadcast_to(rating, shape),
        tap=np.broadcast_to(tap, shape),
        shift=np.broadcast_to(shift, shape),
        in_service=table.used,
        circuits=_circuit_counts(table),
    )


def _circuit_counts(table: Elements) -> np.ndarray:
    count = table.positive("parallel", 1)
    is_bad = (count % 1 != 0) | (count > _MOST_CIRCUITS)
    table.refuse(is_bad, "parallel", f". Write a whole number from 1 to {_MOST_CIRCUITS}.")
    if table.kind not in ("line", "trafo"):
        table.refuse(count > 1, "parallel", ", which pandapower ignores. Give each its own row.")
    return count.astype(int)


def _rating(table: Elements, column: str) -> np.ndarray:
    """One circuit's limit, in the unit of that column."""
    nominal = _limit(table, column, default=0)
    percent = _limit(table, "max_loading_percent", default=100)
    derating = table.positive("df", 1)
    return nominal * percent / 100 * derating


def _limit(table: Elements, column: str, default: float) -> np.ndarray:
    """A column of limits, in which 0 stands for none."""
    limit = table.number(column, default, unbounded=True)
    table.refuse(limit < 0, column, ". Write a limit above 0.")
    table.warn(table.used & (limit == 0), f"{column} is not set above 0, so no limit holds.")
    return np.where(limit == 0, np.inf, limit)


def _transformer_models(
    network: Any, trafo_used: np.ndarray, trafo3w_used: np.ndarray
) -> list[_Winding]:
    """The model of net.trafo, then that of each winding of net.trafo3w."""
    used = np.r_[trafo_used, np.tile(trafo3w_used, len(_WINDINGS))]
    reactance = np.zeros(len(used))
    tap = np.ones(len(used))
    shift = np.zeros(len(used))
    if used.any():
        converted = _convert_transformers(network, trafo_used, trafo3w_used, used.sum())
        reactance[used] = converted.reactance
        tap[used] = converted.tap
        shift[used] = converted.shift
    winding_starts = len(trafo_used) + len(trafo3w_used) * np.arange(len(_WINDINGS))
    return [
        _Winding(reactance=reactance[rows], tap=tap[rows], shift=shift[rows])
        for rows in np.split(np.arange(len(used)), winding_starts)
    ]


def _convert_transformers(
    network: Any, trafo_used: np.ndarray, trafo3w_used: np.ndarray, count: int
) -> _Winding:
    """The `count` windings that are used, from pandapower's converter, which knows its taps."""
    pandapower = import_extra("pandapower", "pandapower", f"Reading {NAME}")
    converter = import_extra("pandapower.converter.pypower", "pandapower", f"Reading {NAME}")
    bare = _transformers_alone(network, trafo_used, trafo3w_used)
    try:
        with warnings.catch_warnings(action="ignore"):
            pandapower.create_ext_grid(bare, 0)  # The converter needs a reference bus.
            case = converter.to_ppc(bare, init="flat", mode="pf", check_connectivity=False)
        branch = case["branch"].real
        if len(branch) != count:
            raise ValueError(f"it gives {len(branch)} branches for {count} windings")
        return _Winding(
            reactance=branch[:, position("branch", "BR_X")],
            tap=branch[:, position("branch", "TAP")],
            shift=branch[:, position("branch", "SHIFT")],
        )
    except Exception as error:  # pandapower raises errors of many kinds
        raise InputError(
            f"{NAME}: pandapower cannot work out the transformers: {printable(error)[:300]}. "
            "Check the voltages, losses and taps in net.trafo and net.trafo3w."
        ) from None


def _transformers_alone(network: Any, trafo_used: np.ndarray, trafo3w_used: np.ndarray) -> Any:
    """A copy of the network with only its buses, and one circuit of each used transformer."""
    bare = copy.deepcopy(network)
    for kind, frame in network.items():
        # Equipment has a column in_service, and switches and costs have one called et.
        if isinstance(frame, pd.DataFrame) and {"in_service", "et"} & set(frame.columns):
            bare[kind] = frame.iloc[:0].copy()
    bare.bus = network.bus.assign(in_service=True).reset_index(drop=True)
    for kind, used in (("trafo", trafo_used), ("trafo3w", trafo3w_used)):
        frame = network[kind][used].reset_index(drop=True)
        bus_columns = frame.filter(regex="v_bus$")
        ends = {column: network.bus.index.get_indexer(frame[column]) for column in bus_columns}
        bare[kind] = frame.assign(in_service=True, parallel=1, df=1.0, **ends)
    return bare
