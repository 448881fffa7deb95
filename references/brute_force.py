"""The path auction and its regrets by trial of many bids, in plain NumPy.

Nothing here comes from the product, so that it can serve as a check of it.
"""

import numpy as np

STATES = ([False], [True], [False, True])  # the values of "holds an option" open in each


def terms(spread, zeta, exposure, fcp, rcp, risk_aversion, reserve, option):
    """One path's (active, value, floor), each [N], for one type of right."""
    keeps = zeta if spread >= 0 else 1 - zeta
    gain, loss = keeps * abs(spread), (1 - keeps) * abs(spread)
    value = gain if option else gain - (1 + risk_aversion) * loss
    floor = np.maximum(reserve, gain - loss) if option else reserve + 0 * gain
    return (value >= floor - 1e-9) & (value > 1e-6) & (exposure + fcp > 1e-6), value, floor


def auction(bids, low, high, capacity):
    """Awards [N] and the shadow price, serving the highest bids first."""
    award = low * min(1.0, capacity / low.sum()) if low.sum() > 0 else low.copy()
    left, waiting = capacity - award.sum(), np.ones(len(bids), bool)
    while waiting.any():
        group = waiting & (bids >= bids[waiting].max() - 1e-9)
        wanted = (high - award)[group].sum()
        if wanted > 0:
            award[group] += (high - award)[group] * np.clip(left / wanted, 0, 1)
        left, waiting = left - wanted, waiting & ~group
    unfilled = award < high - 1e-9 * high.sum()
    return award, bids[unfilled].max(initial=0.0)


def check_path(columns, capacity, state, bids, is_option, grid=5):
    """Active, award, price, profit, regret and stake, each [N], of the given bids on one path."""
    _, _, exposure, fcp, rcp, _, _ = columns
    types = {option: terms(*columns, option) for option in STATES[state]}
    active = np.any([t[0] for t in types.values()], axis=0)
    low, high = np.maximum(exposure - rcp, 0) * active, (exposure + fcp) * active

    def outcome(i, bid, option):
        trial = bids.copy()
        trial[i] = bid
        award, shadow_price = auction(trial, low, high, capacity)
        _, value, floor = types[option]
        price = max(floor[i], shadow_price)
        unhedged, unused = max(fcp[i] - rcp[i], 0), max(rcp[i] - fcp[i], 0)
        return award[i], price, value[i] * (award[i] - unhedged) - price * (award[i] + unused)

    result = np.zeros((5, len(bids)))
    for i in np.flatnonzero(active):
        may, value, floor = types[bool(is_option[i])]
        assert may[i] and floor[i] - 2e-9 <= bids[i] <= value[i] + 2e-9
        award, price, profit = outcome(i, bids[i], bool(is_option[i]))
        best, stake = profit, 0.0
        for option, (may, value, floor) in types.items():
            if may[i]:
                near = np.unique(bids)[:, None] + [-2e-9, 0, 2e-9]
                trials = np.r_[np.linspace(floor[i], value[i], grid), near.ravel()]
                for bid in np.unique(np.clip(trials, floor[i], value[i])):
                    best = max(best, outcome(i, bid, option)[2])
                stake = max(stake, value[i] * high[i])
        result[:, i] = award, price, profit, best - profit, stake
    return active, *result


def confirm(forecast, risk_aversion, reserve, capacity, result, scenarios, states=(0, 1, 2)):
    """Assert that `result` [S, 3, ...] is what the rules give, and that no certificate is false."""
    spread, *columns = (np.asarray(x) for x in forecast)
    columns = np.broadcast_arrays(*columns, risk_aversion, reserve)
    capacity = np.broadcast_to(capacity, spread.shape)
    result = type(result)(*(np.asarray(x) for x in result))
    for s in scenarios:
        for state in states:
            at = (s, state)
            paths = [
                check_path(
                    (spread[s, k], *(x[s, :, k] for x in columns)),
                    capacity[s, k],
                    state,
                    result.bid[at][:, k],
                    result.is_option[at][:, k],
                )
                for k in range(spread.shape[1])
            ]
            active, award, price, profit, regret, stake = np.stack(paths, axis=-1)
            regret, stake = regret.sum(axis=1), stake.sum(axis=1)
            np.testing.assert_array_equal(result.active[at], active, str(at))
            ours = (result.award_mw, result.price, result.profit, result.regret, result.stake)
            for mine, theirs in zip(ours, (award, price, profit, regret, stake), strict=True):
                np.testing.assert_allclose(mine[at], theirs, 1e-7, 1e-5, err_msg=str(at))
            assert np.all((regret <= 1e-3 * stake + 1e-6)[result.certified[at]]), at
