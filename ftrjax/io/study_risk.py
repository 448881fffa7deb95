"""The keys of a study's `[risk]` as arrays by bus. Shapes: B buses."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from ftrjax.errors import warn
from ftrjax.io.names import listing
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.study_file import RiskSection


def risk_by_bus(
    risk: RiskSection,
    key: Literal["deviation", "up_probability"],
    nodes: PricingNodes,
    peak_load: np.ndarray,
    study_name: str,
) -> np.ndarray:
    """[B] the key's value at each bus.

    The study gives one number for all buses, or a table in which other buses keep the default.
    `peak_load` [B] tells which buses have a load, since only those are probed.
    """
    given = getattr(risk, key)
    if not isinstance(given, Mapping):
        return np.full(len(peak_load), float(given))

    where = f"{study_name}: risk.{key}"
    default = RiskSection.model_fields[key].default
    values = np.full(len(peak_load), default)
    without_load = []
    for bus_name, value in given.items():
        bus = nodes.bus(bus_name, where)
        values[bus] = value
        if peak_load[bus] <= 0:
            without_load.append(bus_name)
    if without_load:
        warn(f"{where} has no effect at bus {listing(without_load)}, for want of a load to probe.")
    return values
