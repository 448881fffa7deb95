"""`calibrate` on the forward auction: from published prices to a study's lines."""

import copy
import tomllib

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax.cli.output import print_results
from ftrjax.commands.calibrate.tolerances.auctions import PastAuctions
from ftrjax.commands.calibrate.tolerances.matching import Places
from ftrjax.commands.calibrate.tolerances.reading import read_past_periods
from ftrjax.commands.calibrate.tolerances.run import build_period
from ftrjax.commands.calibrate.tolerances.unknowns import choose_unknowns
from ftrjax.io.studies import read_study
from ftrjax.io.tabular.headings import ColumnOptions
from ftrjax.io.term.options import TermOptions
from tests.commands.running import run
from tests.commands.test_forward import STUDY, changed  # whose compiled code these tests share

pytestmark = pytest.mark.filterwarnings("ignore:.*the dispatch has none")

FIT = ["trader_tolerance", "risk_tolerance[North]"]
TRUTH = [2000, 300]
PLAIN = pd.DataFrame({"source": [1], "sink": "city", "type": "obligation", "price": 80.0})


def built(observed, keys=STUDY, hours=None, **term):
    study = read_study(keys, dense=False, term_options=TermOptions(**term))
    periods = read_past_periods(study, observed, hours, ColumnOptions())
    return [build_period(period, Places(study)) for period in periods]


@pytest.fixture(scope="module")
def rights():
    return ftrjax.forward(STUDY).rights


@pytest.mark.slow
def test_the_tolerances_come_back_from_noisy_prices_and_load_as_types(rights, tmp_path, capsys):
    rng = np.random.default_rng(0)
    (tmp_path / "past").mkdir()
    for name in "abc":
        noisy = rights.assign(price=rights.price + rng.normal(0, 0.001, len(rights)))
        noisy.to_csv(tmp_path / "past" / f"{name}.csv", index=False)
    wrong = changed(forward={"trader_tolerance": [3000, 9000], "model_risk": 1.5})
    wrong["players"][0]["risk_tolerance"] = 800
    ftrjax.calibrate(wrong, tmp_path / "past", FIT, starts=1, out=tmp_path / "fit")

    results = ftrjax.open_results(tmp_path / "fit")
    fit = results.fit
    assert fit.parameter.tolist() == FIT
    assert (fit.lower < TRUTH).all() and (fit.upper > TRUTH).all()
    # These rights' payoffs move as one, so their premiums tell only a combination of the two.
    assert fit.evidence.tolist() == ["range", "upper bound"] and fit.tied_to.tolist() == FIT[::-1]
    assert (fit.upper < 2 * np.array(TRUTH)).all()
    assert results.fitted_prices.auction.nunique() == 3 and results.run["summary"]["certified"]

    print_results(results)
    printed = capsys.readouterr().out
    assert "As the study has them: risk_tolerance[South]" in " ".join(printed.split())
    lines = tomllib.loads(printed[printed.index("[forward]") : printed.index("How the tables")])
    typed = copy.deepcopy(wrong)
    typed["forward"] |= lines["forward"]
    typed["players"][0] |= lines["players"][0]
    study = read_study(typed)
    types = [study.forward.trader_tolerance.values, study.players[0].risk_tolerances(None).values]
    lowest = [fit.lower[0], fit.estimate[1] / 3]
    np.testing.assert_allclose(types, np.transpose([lowest, fit.estimate, fit.upper]), rtol=5e-3)


@pytest.mark.slow
def test_the_prices_are_those_of_forward_and_their_slopes_match_differences(rights):
    (period,) = built(rights)
    unknowns = choose_unknowns([*FIT, "common_tolerance"], ["North", "South", "Town"])
    model = PastAuctions([period.auction], unknowns, "nash")
    logs = np.log([*TRUTH, 400])
    differences = [
        (model.prices(logs + h) - model.prices(logs - h)) / 2e-4 for h in 1e-4 * np.eye(3)
    ]
    np.testing.assert_allclose(model.jacobian(logs), np.transpose(differences), atol=1e-5)

    model = PastAuctions([period.auction], choose_unknowns(FIT, ["North", "South", "Town"]), "nash")
    np.testing.assert_allclose(model.prices(np.log(TRUTH)), rights.price, atol=1e-6)


def test_prices_find_their_rights_by_any_name_and_either_way_round():
    observed = pd.DataFrame(
        [
            (1, "Bus 1", "City", "obligation", 80),
            (1, "1", "city", "obligation", 82),  # another round
            (1, "8", "7", "obligation", -100),
            (1, "8", "7", "option", 0.1),  # not on sale
            (2, "4", "2", "option", 70),
            (2, "4", "ELM", "option", 5),
        ],
        columns=["auction", "source", "sink", "type", "price"],
    )
    (period,) = built(observed)
    assert period.auction.rows[
        ["auction", "path", "type", "observed_price"]
    ].to_numpy().tolist() == [
        ["1", "1-city", "obligation", 81],
        ["1", "7-8", "obligation", 100],
        ["2", "4-2", "option", 70],
    ]


def test_an_operators_results_give_each_period_its_own_market():
    observed = pd.DataFrame(
        {
            "StartDate": ["01/01/2026", "01/01/2026", "02/01/2026"],
            "EndDate": ["01/31/2026", "01/31/2026", "02/28/2026"],
            "Class": ["Peak", "24H", "Off-peak"],
            "ClearingPrice": [336 * 80, 744 * 81, 352 * 82],  # $/MW for MISO's hours
        }
    ).assign(FTRID=1, Category="PTP", MarketParticipant="A", Source=7, Sink=8, HedgeType="OBL")
    observed = observed.assign(Type="BUY", MW=10, Round=1)
    january, february = built(observed, changed(term={"period": "2026-07"}))
    assert [each.summary["term"]["period"] for each in (january, february)] == [
        "2026-01",
        "2026-02",
    ]
    assert "MISO" in january.summary["term"]["calendar"]
    rows = pd.concat([january.auction.rows, february.auction.rows])
    np.testing.assert_allclose(rows.observed_price, [80, 81, 82])
    # A right for all hours is its classes together. Undated scenarios pay alike in each.
    assert (january.auction.weights > 0).sum(axis=1).tolist() == [1, 2]
    np.testing.assert_allclose(rows.expected_payout, 106.582701)

    (chosen,) = built(observed, period="2026-02")
    assert chosen.summary["used"] == 1


def test_a_study_without_paths_sells_those_that_have_prices_and_counts_a_reverse_once():
    observed = pd.concat([PLAIN, PLAIN.assign(source="city", sink=1, price=-80.0)])
    (period,) = built(observed, changed(paths=[], players=[]))
    assert period.summary["paths"][:2] == ["1-city", "city-1"]
    assert period.auction.rows.path.tolist() == ["1-city"]


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        (PLAIN, {"fit": "trader_tolerence"}, "only its tolerances.*trader_tolerance"),
        (PLAIN, {"fit": [*FIT, "capacity"]}, "'capacity'.*only its tolerances"),
        (PLAIN, {"fit": "risk_tolerance[Nort]"}, "no such player.*North"),
        (PLAIN, {"fit": "risk_tolerance,common_tolerance"}, "every player is fitted"),
        (PLAIN, {"bounds": {"risk_tolerance": (0, 9)}}, "above 0"),
        (PLAIN, {"bounds": {"capacity": (1, 2)}}, "is not fitted"),
        (PLAIN, {"method": "joint"}, "nash or truthful"),
        (PLAIN, {"fit": "capacity", "period": "2026-01"}, "--period is only for"),
        (PLAIN.drop(columns="price"), {}, "no column 'price'"),
        (PLAIN.assign(month="2026-01"), {"period": "2026-02"}, "no price is for hours within"),
        (PLAIN.assign(**{"class": "PeakWD"}), {"market": "ercot"}, "by class.*--period"),
        (PLAIN.assign(sink="ELM"), {}, "does not know the points ELM"),
        (PLAIN.assign(sink=5), {}, "It sells 1-city, 7-8"),
    ],
)
def test_bad_input_is_refused_with_its_cause(observed, options, message):
    with pytest.raises(ftrjax.InputError, match=message):
        ftrjax.calibrate(STUDY, observed, **({"fit": FIT} | options))


def test_the_command_hands_on_its_options(tmp_path):
    PLAIN.rename(columns={"price": "Paid"}).assign(month="2026-01").to_csv(tmp_path / "past.csv")
    command = f"calibrate eight-bus {tmp_path / 'past.csv'} --fit trader_tolerance"
    ran = run(f"{command} --column price=Paid --period 2026-02")
    assert ran.status == 2 and "no price is for hours within --period" in ran.messages
