"""Learn two risk tolerances from the prices of past auctions, with a range for each."""

import numpy as np
import pandas as pd

import ftrjax


def study(traders, first_player):
    players = [{"generators": [unit]} for unit in range(1, 7)]
    players[0] |= {"name": "North", "risk_tolerance": first_player}
    return {"case": "eight-bus", "players": players, "forward": {"trader_tolerance": traders}}


# Three made-up auctions stand in for the results that an operator published.
rights = ftrjax.forward(study(traders=2000, first_player=100)).rights[
    ["source", "sink", "type", "price"]
]
random = np.random.default_rng(0)
past = pd.concat(
    rights.assign(auction=name, price=rights.price + random.normal(0, 0.01, len(rights)))
    for name in ("first", "second", "third")
)

guess = study(traders=500, first_player=500)
results = ftrjax.calibrate(guess, past, ["trader_tolerance", "risk_tolerance[North]"], starts=1)
print(results.fit[["parameter", "estimate", "lower", "upper", "evidence"]].round(1).to_string())
print("\n".join(results.run["summary"]["study_lines"]))
