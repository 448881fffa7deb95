"""An auction's design: what the rights are sold against, and how its game is solved and certified.

A new design is a subclass of `Design`, named in `DESIGNS` and `design_of`. Input is checked
against a design before JAX is loaded, so each method imports its solver only when it is called.

Shapes: N players, K paths, n scenarios.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.grid.case import Case
from ftrjax.grid.security import Security
from ftrjax.grid.types import Grid
from ftrjax.market.types import Equilibrium, Method, Rules
from ftrjax.risk.types import Forecast, Paths


class ChunkLimit(NamedTuple):
    """The most scenarios to take at once, on each kind of device."""

    on_cpu: int
    on_gpu: int


class Design(ABC):
    """All that the rest of the package needs to know about how rights are auctioned."""

    has_feasibility_test: ClassVar[bool]  # whether outages, interfaces and ratings play a part
    needs_exact_check: ClassVar[bool]  # whether `solve` can leave players for `certify` to check

    largest_chunk: ClassVar[ChunkLimit]  # of a run that holds an auction in each scenario
    largest_solve: ClassVar[ChunkLimit]  # of one call of `solve`
    tuning: ClassVar[str | None]  # the compiler's for `solve`; None to share the forecast's

    @staticmethod
    @abstractmethod
    def limits_for(grid: Grid, paths: Paths, security: Security, case: Case) -> Any:
        """What a `Study` of this design keeps in its field `network`."""

    @abstractmethod
    def solve(self, forecast: Forecast, rules: Rules, method: Method, sizes: Any) -> Equilibrium:
        """Bid and clear in each scenario and state, as a pure function. `sizes` are `Sizes`."""

    @abstractmethod
    def certify(
        self,
        forecast: Forecast,
        rules: Rules,
        equilibrium: Equilibrium,
        chosen: Bool[Array, " n"],
        method: Method,
        time_limit: float,
    ) -> Equilibrium:
        """Check the players that `solve` left unchecked in the scenarios `chosen`, on the host.

        Bids may change. `time_limit` is in seconds, for each scenario and state.
        """

    @abstractmethod
    def capacity_by_scenario(self, column: Float[Array, "n 1"]) -> Float[Array, "..."]:
        """A capacity for each scenario, in the shape that `solve` takes."""


class PathDesign(Design):
    """The paper's: each path is sold by itself, up to a share of the players' exposures."""

    has_feasibility_test = False
    needs_exact_check = False

    largest_chunk = ChunkLimit(on_cpu=2048, on_gpu=2**15)
    largest_solve = largest_chunk
    tuning = None

    @staticmethod
    def limits_for(grid: Grid, paths: Paths, security: Security, case: Case) -> None:
        return None

    def solve(self, forecast: Forecast, rules: Rules, method: Method, sizes: Any) -> Equilibrium:
        from ftrjax.market.equilibrium import solve_paths

        capacity_mw = rules.capacity * forecast.exposure.sum(axis=-2)
        return solve_paths(
            forecast, rules.risk_aversion, rules.reserve_price, capacity_mw, method, sizes
        )

    def certify(
        self,
        forecast: Forecast,
        rules: Rules,
        equilibrium: Equilibrium,
        chosen: Bool[Array, " n"],
        method: Method,
        time_limit: float,
    ) -> Equilibrium:
        return equilibrium  # `solve` has found every regret exactly

    def capacity_by_scenario(self, column: Float[Array, "n 1"]) -> Float[Array, "n 1"]:
        return column  # it broadcasts against the paths


class NetworkDesign(Design):
    """The operators': all paths are sold together, under a simultaneous feasibility test."""

    has_feasibility_test = True
    needs_exact_check = True

    # A game takes far longer than its forecast, so small chunks share the work out more evenly.
    largest_chunk = ChunkLimit(on_cpu=32, on_gpu=256)
    largest_solve = ChunkLimit(on_cpu=4, on_gpu=256)
    tuning = "solver"

    def __init__(self, limits: Any) -> None:
        self.limits = limits  # the `NetworkLimits` that the paths can run into

    @staticmethod
    def limits_for(grid: Grid, paths: Paths, security: Security, case: Case) -> Any:
        from ftrjax.market.network.limits import build_limits

        return build_limits(grid, paths, security, case)

    def solve(self, forecast: Forecast, rules: Rules, method: Method, sizes: Any) -> Equilibrium:
        from ftrjax.market.network.equilibrium import solve_network

        return solve_network(
            self.limits,
            forecast,
            rules.risk_aversion,
            rules.reserve_price,
            rules.capacity,
            method,
            sizes,
        )

    def certify(
        self,
        forecast: Forecast,
        rules: Rules,
        equilibrium: Equilibrium,
        chosen: Bool[Array, " n"],
        method: Method,
        time_limit: float,
    ) -> Equilibrium:
        from ftrjax.market.network.certify import certify_scenarios

        return certify_scenarios(
            self.limits, forecast, rules, equilibrium, chosen, method, time_limit
        )

    def capacity_by_scenario(self, column: Float[Array, "n 1"]) -> Float[Array, " n"]:
        return column[:, 0]  # one test covers all the paths


# By the name that a study file gives under [auction]
DESIGNS: dict[str, type[Design]] = {"path": PathDesign, "network": NetworkDesign}


def design_of(network: Any) -> Design:
    """The design of a `Study` that has this in its field `network`."""
    return PathDesign() if network is None else NetworkDesign(network)
