"""Hubs as weights by bus: from a study's own keys, or from a table of participation factors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.limits import require_memory
from ftrjax.io.names import counted, listing, printable, quoted
from ftrjax.io.pricing_nodes import PricingNodes

if TYPE_CHECKING:
    from ftrjax.io.tabular.headings import ColumnOptions
    from ftrjax.io.tabular.tables import TableSource

Hubs = dict[str, np.ndarray]  # [B] weights that add up to 1

_OFF = 1e-3  # how far from 1 a hub's weights may add up to without a warning


def listed_hubs(given: Mapping[str, Mapping[str, float]], nodes: PricingNodes, name: str) -> Hubs:
    hubs = {}
    for hub, members in given.items():
        where, weights = f"{name}: hubs.{printable(hub)}", np.zeros(nodes.in_service.size)
        for bus, weight in members.items():
            weights[nodes.bus(bus, where)] += weight
        if not weights.any():
            raise InputError(
                f"{where}: the hub has no weight. Write it like {{ 2 = 0.6, 3 = 0.4 }}."
            )
        hubs[hub] = _checked(hub, weights, nodes, where)
        if abs(weights.sum() - 1) > _OFF:
            warn(f"{where}: the weights add up to {weights.sum():g}, and are scaled to 1.")
    return hubs


def read_hubs(
    source: "TableSource", nodes: PricingNodes, options: "ColumnOptions | None" = None
) -> tuple[Hubs, str]:
    """The hubs of a table with a row for each hub and bus, and the table's hash.

    An operator lists every hub whatever is in service, so buses that are not are left out.
    """
    from ftrjax.io.security.columns import HUBS, open_network_table

    table = open_network_table(source, HUBS, ("hub", "bus", "factor"), options)
    hub, names = table.names(table.need("hub"))
    column = table.need("bus")
    bus = [nodes.bus(name, table.where(row, column)) for row, name in enumerate(table.text(column))]
    require_memory(16 * len(names) * nodes.in_service.size, table.name, "List fewer hubs.")
    weights = np.zeros((len(names), nodes.in_service.size))
    np.add.at(weights, (hub, np.array(bus)), table.at_least(0, table.need("factor")))
    totals, live = weights.sum(axis=1), weights * nodes.in_service
    is_kept, first = live.any(axis=1), np.unique(hub, return_index=True)[1]
    for flags, words in (
        (
            is_kept & (np.abs(totals - 1) > _OFF),
            "have factors that do not add up to 1, and are scaled",
        ),
        (
            is_kept & (live != weights).any(axis=1),
            "have buses out of service, whose share goes to the others",
        ),
        (~is_kept, "have no weight at a bus in service, and are left out"),
    ):
        if flags.any():
            some = listing(map(quoted, np.array(names, object)[flags]), 5)
            warn(f"{table.name}: {flags.sum():,} of {counted(len(names), 'hub')} {words}: {some}.")
    hubs = {
        names[k]: _checked(
            names[k], live[k], nodes, f"{table.where(first[k])}, hub {quoted(names[k])}"
        )
        for k in np.flatnonzero(is_kept)
    }
    return hubs, table.sha256


def _checked(hub: str, weights: np.ndarray, nodes: PricingNodes, where: str) -> np.ndarray:
    if nodes.is_bus_name(hub):
        raise InputError(f"{where}: the name could be taken for a bus. Rename the hub.")
    nodes.island(weights, where)
    return weights / weights.sum()
