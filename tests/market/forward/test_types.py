"""Private tolerances, against the worked game, DAQP, central differences and an outside search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftrjax
from ftrjax import Status
from ftrjax.market.forward.certify import certified_equilibrium, certify
from ftrjax.market.forward.fresh import fresh_regret
from ftrjax.market.forward.limits import ListedLimits
from ftrjax.market.forward.profiles import is_sampled, redrawn
from references import forward as reference
from tests.market.forward.test_equilibrium import market_with_holdings, random_market, worked_game

VARIED = ("risk_tolerance", "chance", "trader_tolerance", "trader_chance")


def worked_types(**changes):
    types = ftrjax.forward_types([[500, 2000], [500, 2000]], 2000)
    return jax.device_get(worked_game(**changes))._replace(types=types)


def typed_market(seed):
    """Two players and the traders have two types each. With an odd seed, some rights are held."""
    market = market_with_holdings(seed) if seed % 2 else random_market(seed)
    if market.min_mw is None:
        market = market._replace(min_mw=np.zeros((3, 6)), held_use=np.zeros(24))
    first, second, third = market.risk_tolerance
    types = ftrjax.forward_types(
        [[0.4 * first, 2.5 * first], second, [third / 3, third]],
        [market.trader_tolerance / 2, 2 * market.trader_tolerance],
        chances=[[0.3, 0.7], None, None],
        trader_chances=[0.6, 0.4],
    )
    return market._replace(types=types)


def solved(market, method="nash", **options):
    found = jax.device_get(ftrjax.solve_forward(market, method, **options))
    assert found.status == Status.OK
    return found


def holding(market, mw):
    """The outcome of the worked game if each type holds these MW."""
    award_mw = np.array(mw, float)[market.types.profiles][..., None]
    traders_mw = 100 - award_mw.sum(axis=1)
    price = 10 - traders_mw / 20
    return solved(market)._replace(
        price=price, award_mw=award_mw, traders_mw=traders_mw, shadow_price=price
    )


def test_the_worked_game():
    market = worked_types()
    found = solved(market)
    held = market.types.mean_by_type(found.award_mw)
    np.testing.assert_allclose(held.ravel(), [148 / 3, 116 / 3] * 2, atol=1e-5)
    np.testing.assert_allclose(found.price.ravel(), [149 / 15, 9.4, 9.4, 133 / 15], atol=1e-6)
    np.testing.assert_allclose(market.types.profile_chance(), 0.25)
    regret = ftrjax.certify_forward(market, found)
    assert regret.certified.all() and regret.regret_bound.max() < 1e-4


def test_types_that_are_all_alike_give_the_game_without_types():
    market = worked_types()
    alike = market.types._replace(risk_tolerance=np.full(4, 1000.0))
    found = solved(market._replace(types=alike))
    np.testing.assert_allclose(found.award_mw, 44, atol=1e-5)


def test_the_regret_of_other_holdings_is_that_of_the_closed_form():
    # Against a rival who holds 44 MW on average, a type's utility is a parabola of this curvature.
    market = worked_types()
    curvature = 100 / market.types.risk_tolerance + 0.1
    regret = ftrjax.certify_forward(market, holding(market, [60, 28, 60, 28]))
    np.testing.assert_allclose(regret.regret, curvature * (32 / 3) ** 2 / 2, rtol=1e-5)
    np.testing.assert_allclose(regret.regret_bound, regret.regret, rtol=1e-4)
    assert regret.checked.all() and not regret.certified.any()


def test_a_type_whose_holdings_depend_on_the_profile_is_not_checked():
    market = worked_types()
    found = solved(market)
    shift = np.array([1.0, -1, 0, 0])[:, None, None] * [[1], [-1]]
    peeking = found._replace(award_mw=found.award_mw + shift)
    assert not ftrjax.certify_forward(market, peeking).checked.any()


def test_a_type_that_fails_adopts_its_response_and_the_solver_goes_on_from_it():
    market = worked_types()
    limits = ListedLimits(market.use, market.limit_mw)
    found = certified_equilibrium(
        holding(market, [60, 28, 60, 28]),
        check=lambda outcome, seconds: certify(market, outcome, limits, np.arange(1), seconds),
        solve_from=lambda deviation: solved(market, start=deviation.outcome),
        seconds=600,
    )
    assert found.responses_adopted == 1 and found.regret.certified.all()
    np.testing.assert_allclose(found.outcome.award_mw, solved(market).award_mw, atol=1e-5)


@pytest.mark.parametrize("limit_mw", [380, 460, 560])
def test_equilibria_with_profiles_at_a_kink_are_certified(limit_mw):
    market = worked_types(limit_mw=limit_mw)
    found = solved(market)
    regret = ftrjax.certify_forward(market, found)
    assert regret.certified.all()
    gains = reference.type_regrets(market, market.types.mean_by_type(found.award_mw))
    assert np.all(gains <= regret.regret_bound + 1e-6 * regret.stake)


@pytest.mark.parametrize("seed", range(4))
def test_an_outside_search_stays_under_the_proved_bound(seed):
    market = typed_market(seed)
    found = solved(market)
    regret = ftrjax.certify_forward(market, found, time_limit=2 if seed % 2 else 600)
    gains = reference.type_regrets(market, market.types.mean_by_type(found.award_mw), starts=1)
    assert np.all(gains <= regret.regret_bound + 1e-6 * regret.stake)
    assert regret.certified.all() or seed % 2  # a seller may be pivotal


@pytest.mark.parametrize("seed", [0, 2])
def test_the_bound_also_holds_where_types_could_gain(seed):
    market = typed_market(seed)
    mistaken = market.types._replace(risk_tolerance=market.types.risk_tolerance[[1, 0, 2, 4, 3]])
    found = solved(market._replace(types=mistaken))
    regret = ftrjax.certify_forward(market, found, time_limit=2)
    gains = reference.type_regrets(market, market.types.mean_by_type(found.award_mw), starts=1)
    assert np.all(gains <= regret.regret_bound + 1e-6 * regret.stake)
    fails = regret.checked & ~regret.certified
    assert fails.any() and np.all(gains[fails] > 1e-3 * regret.stake[fails])


@pytest.mark.slow
def test_truthful_is_the_competitive_outcome_of_each_profile():
    market = typed_market(1)
    found = solved(market, "truthful")
    for own, award_mw in zip(reference.profile_markets(market), found.award_mw, strict=True):
        np.testing.assert_allclose(award_mw, reference.truthful(own)[0], atol=1e-3)


@pytest.mark.slow
def test_derivatives_by_tolerances_and_chances_match_central_differences():
    market = typed_market(2)
    sizes = np.cumsum([len(getattr(market.types, name)) for name in VARIED])

    def varied(scale, split):
        parts = zip(VARIED, split(scale, sizes[:-1]), strict=True)
        moved = {name: getattr(market.types, name) * part for name, part in parts}
        return market._replace(types=market.types._replace(**moved))

    def numbers(found):
        return jnp.concatenate([found.price.ravel(), found.award_mw.ravel()])

    def outcome(scale):
        return numbers(ftrjax.solve_forward(varied(scale, jnp.split)))

    def difference(step):
        above, below = (numbers(solved(varied(1 + h, np.split))) for h in (step, -step))
        return (above - below) / 2e-4

    central = np.column_stack([difference(step) for step in 1e-4 * np.eye(sizes[-1])])
    assert np.sum(np.abs(central).max(axis=0) > 0.01) == sizes[-1] - 1  # one chance is always 1
    both = jax.jit(lambda at: (jax.jacfwd(outcome)(at), jax.jacrev(outcome)(at)))
    for jacobian in both(np.ones(sizes[-1])):
        np.testing.assert_allclose(jacobian, central, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_bad_types_under_vmap_spoil_no_others_and_no_gradient():
    market = worked_types()

    def price(tolerance):
        types = market.types._replace(risk_tolerance=jnp.array([tolerance, 2000, 500, 2000]))
        found = ftrjax.solve_forward(market._replace(types=types))
        return found.price[0, 0], found.status

    sweep = jax.jit(jax.vmap(jax.value_and_grad(price, has_aux=True)))
    (prices, status), slopes = sweep(jnp.array([500, 0, np.nan]))
    assert status.tolist() == [Status.OK, Status.NOT_CONVERGED, Status.NOT_CONVERGED]
    np.testing.assert_allclose(prices, [149 / 15, 0, 0], atol=1e-6)
    assert slopes[0] < 0 and not slopes[1:].any()


def test_a_sample_has_every_type_in_its_share():
    chances = [[0.001, 0.3, 0.699]] + [None] * 7
    types = ftrjax.forward_types([[1, 2, 3]] * 8, [1, 2], chances=chances, profiles=100, seed=1)
    assert is_sampled(types) and len(types.profiles) == 100
    np.testing.assert_allclose(types.profile_chance() @ types.has_type(), types.chance, atol=1e-9)
    np.testing.assert_array_equal(redrawn(types, seed=1).profiles, types.profiles)
    assert np.any(redrawn(types, seed=2).profiles != types.profiles)


def test_the_regret_on_fresh_profiles_is_that_of_the_closed_form():
    market = worked_types()
    limits = ListedLimits(market.use, market.limit_mw)
    outcome = holding(market, [60, 28, 60, 28])
    fresh = fresh_regret(market, outcome, limits, np.arange(1), market.types)
    curvature = 100 / market.types.risk_tolerance + 0.1
    np.testing.assert_allclose(fresh.regret, curvature * (32 / 3) ** 2 / 2, rtol=1e-5)
    # The rival's two types put the price 0.8 above or below its mean.
    np.testing.assert_allclose(fresh.standard_error, 0.8 * 32 / 3, rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"risk_tolerance": [[], 5]}, r"risk_tolerance\[0\] is \[\]"),
        ({"trader_tolerance": [0, 5]}, "Give tolerances above 0"),
        ({"chances": [[0.5, 0.6], None]}, "add up to 1"),
        ({"profiles": 1}, "too few to have each of 2 types"),
    ],
)
def test_bad_types_are_named(changes, message):
    with pytest.raises(ftrjax.InputError, match=message):
        ftrjax.forward_types(**{"risk_tolerance": [[1, 2], 5], "trader_tolerance": 5} | changes)
