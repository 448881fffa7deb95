"""The pure functions, against the worked game, DAQP, central differences and an outside search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import ftrjax
from ftrjax import Status
from ftrjax.market.forward.certify import certified_equilibrium, certify
from ftrjax.market.forward.conditions import meets_conditions
from ftrjax.market.forward.limits import ListedLimits
from references import forward as reference

WORKED = {"max_mw": 200, "risk_tolerance": 1000, "trader_tolerance": 2000, "limit_mw": 100}
SETTINGS = ("risk_tolerance", "trader_tolerance", "model_risk", "capacity")


def worked_game(**changes):
    given = WORKED | {"use": [[1]]} | changes
    return ftrjax.forward_market([[0], [20]], [[0, 0], [1200, 1200]], **given)


def random_market(seed):
    """3 players, 3 paths with their options, and more limits than the working set has slots."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(12, 3))
    spreads = rng.gamma(1, 3, (200, 4)) @ (factors[:4] * rng.choice([-1, 1], (4, 1)))
    flows = np.vstack([factors, -factors])
    market = ftrjax.forward_market(
        np.hstack([spreads, spreads.clip(0)]),
        spreads @ rng.uniform(0, 40, (3, 3)) + rng.normal(0, 50, (200, 3)),
        max_mw=rng.uniform(10, 80, (3, 6)) * (rng.random((3, 6)) < 0.7),
        risk_tolerance=rng.uniform(200, 2000, 3),
        trader_tolerance=rng.uniform(500, 5000),
        use=np.hstack([flows, flows.clip(0)]),
        limit_mw=np.tile(rng.uniform(20, 100, 12), 2),
        is_option=np.arange(6) >= 3,
        model_risk=0.7,
    )
    return jax.device_get(market)


@pytest.mark.parametrize(
    ("method", "price", "each", "traders"), [("truthful", 10.5, 55, -10), ("nash", 9.4, 44, 12)]
)
def test_the_worked_game(method, price, each, traders):
    found = ftrjax.solve_forward(worked_game(), method)
    assert found.status == Status.OK and found.iterations < 25
    numbers = np.r_[found.price, found.award_mw.ravel(), found.traders_mw, found.shadow_price]
    np.testing.assert_allclose(numbers, [price, each, each, traders, price], atol=1e-5)


def test_the_regret_of_truthful_holdings_is_that_of_the_closed_form():
    # With the rival at 55 MW, utility is 5.25 x - 0.1 x^2 + 3 x, which peaks at 41.25 MW.
    market = worked_game()
    regret = ftrjax.certify_forward(market, ftrjax.solve_forward(market, "truthful"))
    np.testing.assert_allclose(regret.regret, 0.1 * (55 - 41.25) ** 2, rtol=1e-4)
    np.testing.assert_allclose(regret.stake, 600 + 550, rtol=1e-6)
    assert regret.checked.all() and not regret.certified.any()


def test_a_player_who_fails_adopts_its_best_response_and_the_solver_goes_on_from_it():
    market = jax.device_get(worked_game())
    starts = []

    def check(outcome, seconds):
        limits = ListedLimits(market.use, market.limit_mw)
        return certify(market, outcome, limits, np.arange(1), seconds)

    def solve_from(deviation):
        starts.append(deviation.outcome)
        return jax.device_get(ftrjax.solve_forward(market, start=deviation.outcome))

    truthful = jax.device_get(ftrjax.solve_forward(market, "truthful"))
    found = certified_equilibrium(truthful, check, solve_from, seconds=600)
    (start,) = starts
    np.testing.assert_allclose(np.sort(start.award_mw.ravel()), [41.25, 55], atol=0.02)
    np.testing.assert_allclose(found.outcome.award_mw, 44, atol=1e-4)
    assert found.responses_adopted == 1 and found.regret.certified.all()


def test_an_equilibrium_at_a_kink_is_found_and_certified():
    # At no price each player wants 160 MW and the traders 200, which would overfill the limit. At
    # any price the players would cut back below it. So it binds at no price.
    market = worked_game(limit_mw=460)
    found = ftrjax.solve_forward(market)
    np.testing.assert_allclose([found.price[0], found.award_mw.sum()], [0, 260], atol=0.01)
    assert ftrjax.certify_forward(market, found).certified.all()


@pytest.mark.parametrize("seed", range(12))
def test_truthful_agrees_with_daqp(seed):
    market = random_market(seed)
    found = ftrjax.solve_forward(market, "truthful")
    award, traders, price = reference.truthful(market)
    is_unique = ~market.is_option | (award.sum(axis=0) + traders > 1e-3)
    deviation = np.sqrt(market.payoff_covariance.diagonal().max())
    np.testing.assert_allclose(found.price[is_unique], price[is_unique], atol=1e-6 * deviation)
    np.testing.assert_allclose(found.award_mw, award, atol=1e-3)
    np.testing.assert_allclose(found.traders_mw, traders, atol=1e-3)


@pytest.mark.parametrize("method", ["nash", "truthful"])
@pytest.mark.parametrize("seed", range(3))
def test_an_outside_search_stays_under_the_proved_bound(seed, method):
    market = random_market(seed)
    found = jax.device_get(ftrjax.solve_forward(market, method))
    regret = ftrjax.certify_forward(market, found)
    gains = reference.regrets(market, found.award_mw, found.price, starts=3)
    assert regret.checked.all() and regret.certified.all() == (method == "nash")
    assert np.all(gains <= regret.regret_bound + 1e-6 * regret.stake)
    # A player fails only by a gain that is really there, so the outside search must find one too.
    fails = ~regret.certified
    assert np.all(gains[fails] > 1e-3 * regret.stake[fails])


def test_holdings_that_the_market_would_not_clear_are_not_certified():
    market = worked_game()
    found = ftrjax.solve_forward(market)
    for wrong in (
        found._replace(price=found.price - 1),
        found._replace(traders_mw=found.traders_mw + 5),
        found._replace(status=np.int32(Status.NOT_CONVERGED)),
    ):
        assert not ftrjax.certify_forward(market, wrong).checked.any()


@pytest.mark.parametrize("method", ["nash", "truthful"])
def test_derivatives_in_both_modes_match_central_differences(method):
    market = random_market(1)
    market = market._replace(max_mw=market.max_mw / 4)  # so that some of them bind
    fields = (*SETTINGS, "mean_payoff", "max_mw")

    def outcome(scale):
        moved = {name: getattr(market, name) * s for name, s in zip(fields, scale, strict=True)}
        found = ftrjax.solve_forward(market._replace(**moved), method)
        return jnp.concatenate([found.price, found.award_mw.ravel(), found.traders_mw])

    at = np.ones(len(fields))
    steps = 1e-4 * np.eye(len(fields))
    central = np.column_stack([(outcome(at + h) - outcome(at - h)) / 2e-4 for h in steps])
    assert np.abs(central).max(axis=0).min() > 0.01
    np.testing.assert_allclose(jax.jit(jax.jacfwd(outcome))(at), central, rtol=1e-4, atol=1e-4)
    if method == "nash":
        np.testing.assert_allclose(jax.jit(jax.jacrev(outcome))(at), central, rtol=1e-4, atol=1e-4)


def test_a_bad_market_under_vmap_spoils_no_other_and_no_gradient():
    def price(tolerance):
        found = ftrjax.solve_forward(worked_game(trader_tolerance=tolerance))
        return found.price[0], found.status

    tolerances = jnp.array([2000, 0, np.nan, -5, 4000])
    (prices, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(price, has_aux=True)))(
        tolerances
    )
    assert status.tolist() == [Status.OK, *[Status.NOT_CONVERGED] * 3, Status.OK]
    np.testing.assert_allclose(prices, [9.4, 0, 0, 0, price(4000.0)[0]], atol=1e-6)
    assert np.isfinite(slopes).all() and not slopes[1:4].any() and slopes[0] > 0


def test_no_limit_means_no_price():
    found = ftrjax.solve_forward(worked_game(limit_mw=np.inf))
    np.testing.assert_allclose(np.r_[found.price, found.award_mw.ravel()], [0, 160, 160], atol=1e-5)


def test_bad_arguments_are_named():
    with pytest.raises(ftrjax.InputError, match="do not fit"):
        worked_game(use=[[1, 1]])
    with pytest.raises(ftrjax.InputError, match=r"risk_tolerance has the shape \(3,\)"):
        worked_game(risk_tolerance=[1, 2, 3])
    with pytest.raises(ftrjax.InputError, match="'joint' is unknown"):
        ftrjax.solve_forward(worked_game(), "joint")


def test_near_twins_of_a_binding_limit_do_not_fill_the_slots():
    # Limits fan out around the one that binds, each a little looser, as after distant outages.
    angle = np.pi / 4 + np.linspace(-0.2, 0.2, 401)
    market = ftrjax.forward_market(
        100 + np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * [1, 2],
        np.zeros((4, 1)),
        max_mw=5,
        risk_tolerance=100,
        trader_tolerance=100,
        use=np.column_stack([np.cos(angle), np.sin(angle)]),
        limit_mw=100,
    )
    found = ftrjax.solve_forward(market, "truthful", slots=4)
    assert found.status == Status.OK
    np.testing.assert_allclose(
        found.price, reference.truthful(jax.device_get(market))[2], atol=1e-5
    )


def market_with_holdings(seed):
    """Some players have rights to sell, which take up part of the limits and pass a few."""
    market = random_market(seed)
    rng = np.random.default_rng([seed, 1])
    held = rng.uniform(10, 40, (3, 6)) * (rng.random((3, 6)) < 0.4)
    return market._replace(min_mw=-held, held_use=market.use @ held.sum(axis=0))


def passes_without(market, award_mw, player):
    rivals = award_mw.sum(axis=0) - award_mw[player]
    room = np.maximum(market.limit_mw - market.held_use, 0) - market.use @ rivals
    traders = [(0 if is_option else None, None) for is_option in market.is_option]
    return linprog(np.zeros(6), market.use, room, bounds=traders).success


@pytest.mark.parametrize("seed", range(4))
def test_sales_of_held_rights_agree_with_daqp_and_an_outside_search(seed):
    market = market_with_holdings(seed)
    award_mw, _, price = reference.truthful(market)
    truthful = ftrjax.solve_forward(market, "truthful")
    assert award_mw.min() < -1
    np.testing.assert_allclose(truthful.award_mw, award_mw, atol=1e-3)
    np.testing.assert_allclose(truthful.price, price, atol=1e-4)

    nash = ftrjax.solve_forward(market)
    assert np.all(nash.award_mw >= market.min_mw - 1e-6)
    regret = ftrjax.certify_forward(market, nash)
    found = reference.regrets(market, np.asarray(nash.award_mw), np.asarray(nash.price), starts=3)
    assert np.all(found <= regret.regret_bound + 1e-4)
    # No bound holds for a seller without whose sale the others' awards could not pass the test.
    is_pivotal = [not passes_without(market, np.asarray(nash.award_mw), k) for k in range(3)]
    assert np.all(regret.checked | is_pivotal)


def test_a_seller_holds_back_to_keep_the_price_up():
    # A player with no charge holds 40 MW of the 100, so its marginal value is 6 - 0.1 x. The price
    # is 7 + 0.05 x, and selling raises no more once 6 - 0.1 x = 7 + 0.1 x.
    market = ftrjax.forward_market([[0], [20]], [[0], [-800]], use=[[1]], **WORKED)
    market = market._replace(min_mw=np.array([[-40.0]]), held_use=np.array([40.0]))
    found = ftrjax.solve_forward(market)
    np.testing.assert_allclose([found.award_mw[0, 0], found.price[0]], [-5, 6.75], atol=1e-5)

    def price(least):
        return ftrjax.solve_forward(market._replace(min_mw=jnp.full((1, 1), least))).price[0]

    np.testing.assert_allclose(jax.jvp(price, (-2.0,), (1.0,))[1], 0.05, atol=1e-6)


def numbers_of(outcome):
    return np.r_[outcome.price, outcome.award_mw.ravel(), outcome.traders_mw]


def test_a_warm_start_finds_the_same_outcome_in_few_steps():
    factors = 2 ** np.random.default_rng(0).uniform(-1, 1, (6, 4))
    steps = []
    for seed, factor in enumerate(factors):
        market = random_market(seed) if seed % 2 else market_with_holdings(seed)
        varied = market._replace(
            risk_tolerance=market.risk_tolerance * factor[:3],
            trader_tolerance=market.trader_tolerance * factor[3],
            min_mw=np.zeros((3, 6)) if market.min_mw is None else market.min_mw,
            held_use=np.zeros(24) if market.held_use is None else market.held_use,
        )
        base = varied._replace(risk_tolerance=market.risk_tolerance)
        warm = ftrjax.solve_forward(
            varied, "truthful", start=ftrjax.solve_forward(base, "truthful")
        )
        np.testing.assert_allclose(warm.award_mw, reference.truthful(varied)[0], atol=1e-3)
        steps.append(warm.iterations)
        if seed % 2:
            nash = ftrjax.solve_forward(varied, start=ftrjax.solve_forward(base))
            assert ftrjax.certify_forward(varied, nash).certified.all()
    assert np.median(steps) < 10


@pytest.mark.slow
def test_a_large_cold_batch_agrees_with_daqp():
    market = random_market(2)
    tolerances = market.risk_tolerance * 2 ** np.random.default_rng(0).uniform(-2, 2, (21, 3))
    tolerances[3] = np.nan

    def solve(tolerance):
        return ftrjax.solve_forward(market._replace(risk_tolerance=tolerance), "truthful")

    found = jax.device_get(jax.jit(jax.vmap(solve))(tolerances))
    assert np.flatnonzero(found.status).tolist() == [3]
    for member in np.flatnonzero(found.status == Status.OK):
        award_mw, _, _ = reference.truthful(market._replace(risk_tolerance=tolerances[member]))
        np.testing.assert_allclose(found.award_mw[member], award_mw, atol=1e-3)


@pytest.mark.parametrize(
    "tolerances",
    [
        {"trader_tolerance": 1e12},
        {"risk_tolerance": 1e-6},
        {"risk_tolerance": 1e12},
        {"trader_tolerance": 1e12, "risk_tolerance": 1e12},
    ],
    ids=str,
)
def test_extreme_tolerances_give_the_closed_form(tolerances):
    # Each player holds 60 MW plus its tolerance times (10 - price) / 100. The traders hold only
    # the second part, and all of them together 100 MW.
    given = WORKED | tolerances
    discount = -2000 / (2 * given["risk_tolerance"] + given["trader_tolerance"])
    each = 60 + given["risk_tolerance"] * discount / 100
    found = ftrjax.solve_forward(worked_game(**tolerances), "truthful")
    assert found.status == Status.OK
    expected = [10 - discount, each, each, 100 - 2 * each]
    np.testing.assert_allclose(numbers_of(found), expected, rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize("method", ["nash", "truthful"])
@pytest.mark.parametrize("seed", range(3))
def test_nearly_risk_neutral_traders_fill_the_limits_as_a_linear_program_does(seed, method):
    market = random_market(seed)._replace(trader_tolerance=np.array(1e12))
    found = jax.device_get(ftrjax.solve_forward(market, method))
    assert found.status == Status.OK
    held = found.award_mw.sum(axis=0)
    assert np.all(market.use @ (held + found.traders_mw) <= market.limit_mw + 1e-4)
    signs = [(0 if is_option else None, None) for is_option in market.is_option]
    best = linprog(
        -market.mean_payoff, market.use, market.limit_mw - market.use @ held, bounds=signs
    )
    np.testing.assert_allclose(market.mean_payoff @ found.traders_mw, -best.fun, atol=1e-3)


def test_the_last_check_refuses_what_breaks_a_condition():
    market = worked_game()
    found = ftrjax.solve_forward(market, "truthful")
    no_markup = np.zeros((2, 1))
    assert meets_conditions(market, found, no_markup)
    assert not meets_conditions(market._replace(capacity=0.999), found, no_markup)  # oversold
    assert not meets_conditions(market._replace(capacity=1.001), found, no_markup)  # priced, slack
    assert not meets_conditions(market._replace(trader_tolerance=2100.0), found, no_markup)
    assert not meets_conditions(market, found, no_markup + 0.01)
