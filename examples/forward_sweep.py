"""Forward prices at 1,000 settings of the traders' tolerance and the capacity, under `vmap`."""

import jax
import numpy as np
import pandas as pd

import ftrjax

market = ftrjax.load_forward_market("eight-bus")
tolerance, capacity = np.meshgrid(np.geomspace(0.1, 10, 25), np.linspace(0.22, 1, 40))
settings = pd.DataFrame({"tolerance": tolerance.ravel(), "capacity": capacity.ravel()})


def auction(tolerance, capacity):
    """The operator's revenue as a share of the expected payout, and the solver's status."""
    varied = market._replace(
        trader_tolerance=tolerance * market.trader_tolerance, capacity=capacity
    )
    found = ftrjax.solve_forward(varied)
    sold = found.award_mw.sum(axis=0) + found.traders_mw
    return found.price @ sold / (market.mean_payoff @ sold), found.status


settings["share"], status = jax.jit(jax.vmap(auction))(*settings.to_numpy().T)
solved = settings[np.asarray(status) == ftrjax.Status.OK]
print(f"{len(solved):,} of {len(settings):,} settings solved. Revenue for each dollar paid out,")
print("by capacity and by the traders' tolerance as a multiple of its default:")
table = solved.round(3).pivot(index="capacity", columns="tolerance", values="share")
print(table.iloc[::13, ::6].to_string())
