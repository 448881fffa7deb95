"""Clear a small bid book on the eight-bus case, then settle its awards over 500 scenarios."""

import pandas as pd

import ftrjax

bids = pd.DataFrame(
    [
        ("North", 1, 2, "obligation", 20, 60.0),
        ("Harbour", 7, 8, "option", 12, 90.0),
        ("Trader", 5, 3, "obligation", 15, 25.0),
        ("Trader", 8, 7, "obligation", 3, -70.0),  # counterflow, for a payment of 70 or more
    ],
    columns=["bidder", "source", "sink", "type", "mw", "bid"],
)

cleared = ftrjax.clear("eight-bus", bids, capacity=0.9, contingencies="n-1")
print(cleared.awards.round(2), cleared.constraints.round(2), sep="\n\n")
print(f"\nRevenue: {cleared.run['summary']['revenue']:.2f} $/h\n")

settled = ftrjax.settle("eight-bus", cleared.awards, scenarios=500)
print(settled.holders[["bidder", "cost", "payout", "profit", "profit_cvar"]].round(2))
