"""Learn the players' risk aversion from the prices of past auctions."""

import ftrjax


def study(risk_aversion):
    return {
        "case": "eight-bus",
        "paths": [{"line": line} for line in (1, 2, 8, 10, 11)],
        "players": [
            {"name": f"G{unit}", "generators": [unit], "risk_aversion": value}
            for unit, value in enumerate(risk_aversion, 1)
        ],
        "scenarios": {"count": 120, "sigma": 0.1},
    }


truth = [0.4, 1.5, 0.8, 2.5, 0.2, 1.1]
past = ftrjax.solve(study(truth)).bids  # stands in for the prices that an operator published
fit = ftrjax.calibrate(study([0.0] * 6), past, "risk_aversion").fit
print(fit.assign(truth=truth).to_string())
