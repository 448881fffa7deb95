"""Hubs as weights by bus: from a study's own keys, or from a table of participation factors.

Shapes: H hubs, B buses.
"""

from collections.abc import Mapping, Sequence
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

# Published factors are rounded, so their sum may miss 1 by this much without a warning.
_SUM_TOLERANCE = 1e-3
_HUBS_SHOWN = 5


def listed_hubs(
    given: Mapping[str, Mapping[str, float]], nodes: PricingNodes, study_name: str
) -> Hubs:
    """The hubs of a study's `[hubs]`, which gives each one's weights by the name of the bus."""
    hubs = {}
    for hub, members in given.items():
        where = f"{study_name}: hubs.{printable(hub)}"
        weights = np.zeros(nodes.in_service.size)
        for bus, weight in members.items():
            weights[nodes.bus(bus, where)] += weight
        if not weights.any():
            raise InputError(
                f"{where}: the hub has no weight. Write it like {{ 2 = 0.6, 3 = 0.4 }}."
            )
        _check_hub(hub, weights, nodes, where)
        total = weights.sum()
        if abs(total - 1) > _SUM_TOLERANCE:
            warn(f"{where}: the weights add up to {total:g}, and are scaled to 1.")
        hubs[hub] = weights / total
    return hubs


def read_hubs(
    source: "TableSource", nodes: PricingNodes, options: "ColumnOptions | None" = None
) -> tuple[Hubs, str]:
    """The hubs of a table with a row for each hub and bus, and the table's hash.

    An operator lists every hub whatever is in service, so buses that are not are left out.
    """
    # This is imported on first use, so that a study without tables starts without pandas.
    from ftrjax.io.security.columns import HUBS, open_network_table

    table = open_network_table(source, HUBS, ("hub", "bus", "factor"), options)
    hub_of_row, names = table.names(table.need("hub"))
    bus_column = table.need("bus")
    bus_of_row = [
        nodes.bus(name, table.where(row, bus_column))
        for row, name in enumerate(table.text(bus_column))
    ]

    bus_count = nodes.in_service.size
    # Two arrays [H, B] of 8-byte numbers follow.
    require_memory(2 * 8 * len(names) * bus_count, table.name, "List fewer hubs.")
    factors = np.zeros((len(names), bus_count))
    np.add.at(factors, (hub_of_row, np.array(bus_of_row)), table.at_least(0, table.need("factor")))
    weights = factors * nodes.in_service
    _warn_of_changes(table.name, names, factors, weights)

    _, first_rows = np.unique(hub_of_row, return_index=True)
    hubs = {}
    for hub, name in enumerate(names):
        if weights[hub].any():
            where = f"{table.where(first_rows[hub])}, hub {quoted(name)}"
            _check_hub(name, weights[hub], nodes, where)
            hubs[name] = weights[hub] / weights[hub].sum()
    return hubs, table.sha256


def _warn_of_changes(
    table_name: str, names: Sequence[str], factors: np.ndarray, weights: np.ndarray
) -> None:
    """Warn of the hubs that are not used as they are written.

    `factors` [H, B] are the table's, and `weights` [H, B] are those at the buses in service.
    """

    def warn_of(is_affected: np.ndarray, change: str) -> None:
        affected = [quoted(names[hub]) for hub in np.flatnonzero(is_affected).tolist()]
        if affected:
            warn(
                f"{table_name}: {len(affected):,} of {counted(len(names), 'hub')} {change}: "
                f"{listing(affected, _HUBS_SHOWN)}."
            )

    is_kept = weights.sum(axis=1) > 0
    is_scaled = np.abs(factors.sum(axis=1) - 1) > _SUM_TOLERANCE
    loses_buses = (weights != factors).any(axis=1)
    warn_of(is_kept & is_scaled, "have factors that do not add up to 1, and are scaled")
    warn_of(is_kept & loses_buses, "have buses out of service, whose share goes to the others")
    warn_of(~is_kept, "have no weight at a bus in service, and are left out")


def _check_hub(name: str, weights: np.ndarray, nodes: PricingNodes, where: str) -> None:
    if nodes.is_bus_name(name):
        raise InputError(f"{where}: the name could be taken for a bus. Rename the hub.")
    nodes.island(weights, where)  # This refuses a hub that spans islands.
