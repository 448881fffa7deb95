"""How do equilibrium prices and profits vary as loads do?"""

import ftrjax

results = ftrjax.solve("eight-bus", scenarios=5000, seed=1, out="monte-carlo", force=True)
print(results.scenarios.status.value_counts().to_string())

print("\nObligation prices, $/MWh")
prices = results.prices.query("state == 'obligation'")
print(prices.groupby("path", sort=False).price.quantile([0.05, 0.5, 0.95]).unstack().round(2))

print("\nProfit over all paths, $/h")
profit = results.bids.query("state == 'choice'").groupby(["scenario", "player"]).profit.sum()
print(profit.unstack(fill_value=0).describe().loc[["mean", "std", "min", "max"]].round(2))

print("\nCharts:", ftrjax.report("monte-carlo"))
