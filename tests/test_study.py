"""The whole chain as one pure function: batches, transformations and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftrjax
from ftrjax import Status
from ftrjax._jax.compiled import compiled
from ftrjax.solver import smoothed_newton

pytestmark = pytest.mark.slow
simulate = compiled(ftrjax.simulate)
STUDY_FIELDS = ("deviation", "up_probability", "risk_aversion", "reserve_price", "capacity")
GRID_FIELDS = ("linear_cost", "flow_max")


def draw(study, count, sigma=0.05):
    load = np.asarray(study.grid.load)
    return load * np.random.default_rng(0).lognormal(0, sigma, (count, len(load)))


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


def test_a_scenario_is_the_same_alone_in_25000_and_beside_bad_ones():
    study = ftrjax.load_study("eight-bus")
    loads = draw(study, 25_000)
    loads[10] *= 10
    loads[12, 3] = np.nan
    loads[14, 0] = 5  # a bus that this study does not probe
    optimised = jax.jit(ftrjax.simulate, compiler_options={"xla_backend_optimization_level": 3})
    whole = jax.device_get(optimised(study, loads))
    assert list(whole.status[[10, 12, 14]]) == [Status.INFEASIBLE, *[Status.NOT_CONVERGED] * 2]
    assert not ftrjax.trusted(whole)[[10, 12, 14]].any()
    assert whole.equilibrium.certified[whole.status == Status.OK].all(axis=2)[:, :2].mean() >= 0.999
    for k in [11, 13, *range(0, 25_000, 83)]:
        assert_same(simulate(study, loads[k]), jax.tree.map(lambda x, k=k: x[k], whole))


def along(study, loads, direction, t):
    """Bids, prices, awards and profits [n, 3, ...] with every input moved by `t * direction`."""
    grid = {name: getattr(study.grid, name) + t * direction[name] for name in GRID_FIELDS}
    fields = {name: getattr(study, name) + t * direction[name] for name in STUDY_FIELDS}
    study = study.replace(grid=study.grid._replace(**grid), **fields)
    outcome = ftrjax.simulate(study, loads + t * direction["load"])
    market = outcome.equilibrium
    figures = jnp.concatenate([market.bid, market.price, market.award_mw, market.profit], axis=-1)
    return figures.reshape(*figures.shape[:-2], -1), (outcome.piece, ftrjax.trusted(outcome))


def setting(source):
    """A study in which no two players tie, and a random direction in each kind of input."""
    study, rng = ftrjax.load_study(source), np.random.default_rng(1)
    aversion = rng.uniform(0, 2, study.risk_aversion.shape)
    study = study.replace(risk_aversion=aversion, reserve_price=study.reserve_price + 0.01)
    sizes = {name: np.shape(getattr(study, name)) for name in STUDY_FIELDS}
    sizes |= {name: getattr(study.grid, name).shape for name in GRID_FIELDS}
    direction = {name: rng.uniform(-1, 1, size) for name, size in sizes.items()}
    direction["load"] = rng.uniform(-1, 1, len(study.grid.load)) * np.asarray(study.grid.load > 0)
    return study, direction


@jax.jit
def forward(study, loads, direction, t):
    return jax.jvp(lambda t: along(study, loads, direction, t), (t,), (1.0,), has_aux=True)


@pytest.mark.parametrize("source", ["eight-bus", "pglib:case118_ieee"])
def test_derivatives_match_central_differences(source):
    study, directions = setting(source)
    loads = draw(study, 64)
    loads[5] *= 10
    shares = []
    for name in directions:
        direction = {key: x * (key == name) for key, x in directions.items()}
        (_, slope, (piece, used)), (up, ahead, above), (down, behind, below) = (
            jax.device_get(forward(study, loads, direction, t)) for t in (0.0, 1e-5, -1e-5)
        )
        smooth = used & (above[0] == piece) & (below[0] == piece)
        # A probe's effect that changes sign is a kink, which `piece` does not count. The slopes on
        # its two sides show it.
        smooth &= np.isclose((ahead + behind) / 2, slope, rtol=1e-4, atol=1e-5).all(axis=-1)
        shares.append(smooth.sum() / used.sum())
        assert smooth.sum() > 150, name
        assert np.isfinite(slope).all(), name
        assert not slope[5].any(), name
        expected = ((up - down) / 2e-5)[smooth]
        assert np.abs(expected).max() > 1e-3, name
        np.testing.assert_allclose(slope[smooth], expected, rtol=1e-4, atol=1e-5, err_msg=name)
    assert np.mean(shares) >= 0.95


def test_reverse_mode_under_vmap_on_the_plain_path_agrees_with_the_fast_one():
    study, direction = setting("eight-bus")
    loads = draw(study, 64, sigma=0.15)
    loads[5] *= 10
    loads[6] *= 0.1  # uncongested, with idle units
    value, slope, _ = forward(study, loads, direction, 0.0)
    weights = np.random.default_rng(2).normal(size=value.shape[1:])

    def total(t, load):
        return jnp.sum(weights * along(study.plain(), load, direction, t)[0])

    plain = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))(0.0, loads)
    for fast, slow in zip((value, slope), plain, strict=True):
        np.testing.assert_allclose(np.sum(weights * fast, axis=(1, 2)), slow, rtol=1e-7, atol=1e-7)


# The probes of these two grids take different shortcuts by default.
@pytest.mark.parametrize("source", ["eight-bus", "pglib:case39_epri"])
def test_the_smoothed_newton_option_solves_each_probe_and_changes_no_result(source, monkeypatch):
    study, steps, guess_active = ftrjax.load_study(source), {}, smoothed_newton.guess_active
    loads = draw(study, 3)
    loads[1] *= 10

    def record(bounds, count):
        steps[np.asarray(bounds).tobytes()] = int(count)

    def recorded(qp, *more):
        guess = guess_active(qp, *more)
        jax.debug.callback(record, qp.row_lower, guess.steps)
        return guess

    def run(study):
        def total(loads, study):
            dispatch, forecast, _ = result = ftrjax.run_forecast(study, loads)
            return sum(x.sum() for x in (dispatch.lmp, *forecast)), result

        return jax.device_get(jax.jit(jax.grad(total, has_aux=True))(loads, study))

    monkeypatch.setattr(smoothed_newton, "guess_active", recorded)
    default = run(study)
    assert not steps
    assert_same(run(study.replace(solver="smoothed-newton")), default)
    jax.effects_barrier()
    assert len(steps) == len(loads) + 2 * np.count_nonzero(loads)
    assert np.abs(default[0]).max() > 0.01
    assert min(steps.values()) >= 3
    assert list(default[1][0].status) == [Status.OK, Status.INFEASIBLE, Status.OK]


def test_an_unknown_solver_is_refused():
    study = ftrjax.load_study("eight-bus").replace(solver="newton")
    with pytest.raises(ftrjax.InputError, match="smoothed-newton"):
        ftrjax.run_dispatch(study, study.grid.load)
