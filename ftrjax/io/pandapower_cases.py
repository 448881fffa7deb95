"""A pandapower network as MATPOWER's tables, by pandapower's own converter."""

import copy
import warnings
from typing import Any

import numpy as np

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.files import import_extra
from ftrjax.io.matlab import position
from ftrjax.io.names import printable

NAME = "the pandapower network"


def network_tables(network: Any, with_costs: bool) -> dict[str, Any]:
    """The tables, with each bus numbered by its index in `network.bus`. The network is not changed.

    Buses that closed switches join become one, under the lowest of their indices. Buses that the
    converter adds are numbered on from the highest.
    """
    converter = import_extra("pandapower.converter.pypower", "pandapower", f"Reading {NAME}")
    if with_costs and network.poly_cost.empty and network.pwl_cost.empty:
        raise InputError(f"{NAME} has no costs. Add them with create_poly_cost or create_pwl_cost.")
    network = copy.deepcopy(network)
    if len(network.dcline):
        warnings.warn(f"{NAME}: DC lines (net.dcline) are left out.", InputWarning, stacklevel=2)
        network.dcline = network.dcline.iloc[:0]
        for costs in ("poly_cost", "pwl_cost"):
            network[costs] = network[costs][network[costs].et != "dcline"]
    try:
        with warnings.catch_warnings(action="ignore"):
            converted = converter.to_ppc(network, init="flat", mode="opf", check_connectivity=False)
    except Exception as error:  # pandapower raises errors of many kinds
        raise InputError(
            f"{NAME} cannot be converted: {printable(error)[:300]}. Correct it until "
            "pandapower.rundcopp runs on it."
        ) from None

    bus, gen = np.array(converted["bus"].real), np.array(converted["gen"].real)
    kept = converted["internal"]["branch_is"]  # put back those out of service, to keep the rows
    branch = np.zeros((len(kept), converted["branch"].shape[1]))
    branch[kept] = converted["branch"].real
    number = np.full(len(bus), -1)
    for index in sorted(network.bus.index, reverse=True):
        if 0 <= (row := network._pd2ppc_lookups["bus"][index]) < len(bus):
            number[row] = index
    added = number < 0
    number[added] = network.bus.index.max() + 1 + np.arange(added.sum())
    ends = [position("branch", "F_BUS"), position("branch", "T_BUS")]
    for table, columns in ((bus, [0]), (gen, [0]), (branch, ends)):
        table[:, columns] = number[table[:, columns].astype(int)]

    # The converter widens each unit's limits by a hair, for the sake of its own solver.
    limits = [position("gen", "PMIN"), position("gen", "PMAX")]
    gen[:, limits] = np.round(gen[:, limits], 8)
    tables = {"bus": bus, "gen": gen, "branch": branch}
    return tables | {key: converted[key] for key in ("baseMVA", "gencost")}
