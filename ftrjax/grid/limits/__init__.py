"""The grid's limits, on the host and without JAX. Everything that needs a limit asks `Limits`.

limits          `Limits`: the ids, rows and room of the limits, and which are violated
states          the intact grid and each outage
flows           the monitored flows in those states, and their ratings
point_factors   their shift factors, stored or worked out
lodf            their line outage distribution factors, likewise
row_cache       the rows of either that were worked out last
products        the rights that use the limits
options         the flows on the paths of options
screening       the bound that spares working out most limits
tie_weights     the rule that chooses among equally good shadow prices
row_generation  solving a program on only the limits that matter
"""

from ftrjax.grid.limits.limits import LimitIds, LimitRows, Limits, Location
from ftrjax.grid.limits.products import Products
from ftrjax.grid.limits.row_generation import generate_rows

__all__ = ["LimitIds", "LimitRows", "Limits", "Location", "Products", "generate_rows"]
