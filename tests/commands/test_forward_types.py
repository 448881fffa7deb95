"""`forward` with private tolerances, from a study's keys to its tables, summary and report."""

from pathlib import Path

import numpy as np
import pytest

import ftrjax
from ftrjax.commands.forward.reading import read_forward
from ftrjax.commands.forward.tolerances import has_types, priors_of
from ftrjax.io.studies import read_study
from ftrjax.io.tabular.headings import ColumnOptions
from references import forward as reference
from tests.commands.test_forward import STUDY, changed, printed

pytestmark = pytest.mark.filterwarnings("ignore:.*the dispatch has none")

WRT = ("risk_tolerance[North][1]", "chance[North][2]", "trader_tolerance[2]", "trader_chance[1]")


def study(north=(100, 900), chance=0.3, traders=(500, 2000), trader_chance=0.5, **forward):
    """North, Town and the traders have two types each."""
    found = changed(auction={"capacity": 0.8})
    found["players"][0]["risk_tolerance"] = {"values": north, "chances": [chance, 1 - chance]}
    found["players"][2]["risk_tolerance"] = [100, 400]
    of_traders = {"values": traders, "chances": [trader_chance, 1 - trader_chance]}
    found["forward"] |= {"trader_tolerance": of_traders, **forward}
    return found


def with_norths(**keys):
    found = changed()
    del found["players"][0]["risk_tolerance"]
    found["players"][0] |= keys
    return found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("types")


@pytest.fixture(scope="module")
def results(folder):
    return ftrjax.forward(study(), wrt=WRT, out=folder)


@pytest.mark.slow
def test_the_tables_agree_with_daqp_and_an_outside_search(results):
    market = ftrjax.load_forward_market(study())
    chance = np.kron(np.kron([0.3, 0.7], [0.5, 0.5]), [0.5, 0.5])
    profiles = reference.profile_markets(market)
    truthful = np.array([reference.truthful(own)[2] for own in profiles])
    rights = results.rights
    np.testing.assert_allclose(rights.truthful_price[:3], (chance @ truthful)[:3], atol=1e-5)

    award_mw = results.positions.award_mw.to_numpy().reshape(5, -1)
    by_profile = zip(profiles, award_mw[market.types.profiles], strict=True)
    prices = np.array([reference.prices_at(own, held) for own, held in by_profile])[:, :3]
    np.testing.assert_allclose(rights.price[:3], chance @ prices, atol=1e-5)
    variance = np.cov(prices.T, aweights=chance, bias=True).diagonal()
    np.testing.assert_allclose(rights.price_std[:3] ** 2, variance, atol=1e-5)
    np.testing.assert_allclose(rights.price_p5[:3], prices.min(axis=0), atol=1e-5)

    regret = results.regret
    assert regret.risk_tolerance.tolist() == [100, 900, 500, 100, 400] and regret.certified.all()
    assert np.all(reference.type_regrets(market, award_mw, starts=1) <= 1e-3 * regret.stake)
    revenue = results.run["summary"]["operator"]["revenue"]
    np.testing.assert_allclose(results.holders.cost.sum(), revenue)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "moved"),
    [
        (WRT[0], lambda h: study(north=(100 + h, 900))),
        (WRT[1], lambda h: study(chance=0.3 - h)),
        (WRT[2], lambda h: study(traders=(500, 2000 + h))),
        (WRT[3], lambda h: study(trader_chance=0.5 + h)),
    ],
)
def test_wrt_matches_central_differences(results, name, moved):
    step = 1e-3 if "chance" in name else 0.1
    above, below = (ftrjax.forward(moved(h)) for h in (step, -step))
    slopes = results.sensitivity[results.sensitivity.parameter == name]
    for table, column in (("rights", "price"), ("positions", "award_mw")):
        central = (above[table][column] - below[table][column]) / (2 * step)
        found = slopes.derivative[slopes.quantity == column]
        np.testing.assert_allclose(found, central, atol=1e-3 * central.abs().max() + 1e-8)


@pytest.mark.slow
def test_the_summary_the_report_and_settle_read_the_folder(results, folder, capsys):
    text = printed(ftrjax.open_results(folder), capsys)
    assert "means over all 8 profiles" in text and "5 of 5 types" in text
    assert "Prices over the profiles" in text and "default risk tolerances" not in text
    assert "Prices over the profiles" in Path(ftrjax.report(folder)).read_text(encoding="utf-8")
    with pytest.warns(ftrjax.InputWarning, match="counts for its `chance`"):
        settled = ftrjax.settle(study(), folder).holders.set_index("bidder")
    players = results.holders.set_index("bidder").iloc[:-1]
    for column in ("cost", "payout"):
        np.testing.assert_allclose(settled[column][players.index], players[column], atol=1e-6)


@pytest.mark.slow
def test_a_sample_is_judged_on_fresh_profiles(capsys):
    sampled = study(profiles=8, tolerance_spread=2)
    del sampled["players"][1]["risk_tolerance"]
    results = ftrjax.forward(sampled, bootstrap=3)
    assert results.regret.fresh_regret_standard_error.notna().all()
    assert results.rights.price_standard_error.gt(0).all()
    text = printed(results, capsys)
    assert "a sample of 8 of the 24 profiles" in text and "On 8 fresh ones" in text
    assert "default risk tolerances for South," in text


def test_a_spread_leaves_lists_and_a_known_player_alone():
    given = with_norths(risk_tolerance_usd=[744, 7440]) | {"term": {"period": "2026-07"}}
    given["term"]["market"] = "pjm"
    given["forward"]["tolerance_spread"] = 2
    inputs = read_forward(read_study(given, dense=False), ColumnOptions())
    priors = priors_of(inputs, known="Town")
    assert [own.values for own in priors.players] == [(1, 10), (250, 500, 1000), (200,)]
    assert priors.traders.values == (1000, 2000, 4000)

    only_north = read_study(with_norths(risk_tolerance=[1, 2]))
    assert has_types(only_north) and not has_types(only_north, but="North")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (with_norths(risk_tolerance=[]), r"players\[1\].risk_tolerance is \[\], but should list"),
        (with_norths(risk_tolerance=[5, 0]), r"risk_tolerance\[2\] is 0, but should be greater"),
        (with_norths(risk_tolerance={"values": [1, 2], "chances": [0.5, 0.6]}), "add up to 1.1"),
        (with_norths(risk_tolerance={"values": [1, 2], "chances": [1]}), "each of its 2 values"),
        (with_norths(risk_tolerance={"values": [1], "chance": [1]}), "`values` and `chances`"),
        (study(traders=(0, 1)), r"trader_tolerance.values\[1\] is 0"),
        (study(tolerance_spread=0.5), "tolerance_spread is 0.5, but should be greater"),
        (study(profiles=1), "too few to have each of 2 types"),
    ],
)
def test_bad_types_are_named(given, message):
    with pytest.raises(ftrjax.InputError, match=message):
        ftrjax.forward(given)


def test_only_a_holder_with_types_has_their_parameters():
    with pytest.raises(ftrjax.InputError, match=r"chance\[North\]\[1\].*no such parameter"):
        ftrjax.forward(STUDY, wrt="chance[North][1]")
