import json
import re
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from ftrjax.cli.main import app
from ftrjax.commands.init.function import init
from ftrjax.errors import InputError, InputWarning
from ftrjax.io.scenarios import Drawn
from ftrjax.io.studies import read_study
from tests.io.samples import DATA, PLAIN, tables_of, write

EVERY_KEY = """
[[paths]]
line = 10
[[paths]]
name = "north-city"
source = 7
sink = "city"
reserve_price = 0.5
[hubs]
city = { 2 = 0.6, 3 = 0.4 }
[[players]]
name = "North"
generators = [1, 4]
risk_aversion = -1
[dispatch]
min_output = "ignore"
[risk]
deviation = { 3 = 0.2 }
up_probability = 1
netting = "net"
[auction]
design = "network"
capacity = 0.5
reserve_price = 2
contingencies = [3, 1]
[scenarios]
count = 1000
seed = 4
sigma = 0.1
correlation = 0
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        return read_study(write(tmp_path, "study.toml", f'case = "eight-bus"\n{text}'), **options)

    return read


def test_every_key(read):
    study = read(EVERY_KEY)
    line, pair = study.paths
    assert (line.name, line.line, line.reserve_price, pair.reserve_price) == ("L10", 9, 2, 0.5)
    assert pair.source.argmax() == 6 and pair.sink[:4].tolist() == [0, 0.6, 0.4, 0]
    assert study.ownership.tolist() == [[1, 0, 0, 1, 0, 0]] and study.risk_aversion == [-1]
    assert study.deviation[:4].tolist() == [0.1, 0.1, 0.2, 0.1] and study.up_probability.all()
    assert (study.netting, study.design, study.capacity) == ("net", "network", 0.5)
    assert study.security.single.tolist() == [0, 2] and study.scenarios == Drawn(1000, 4, 0.1, 0)
    assert json.loads(json.dumps(study.settings)) == study.settings


def test_players_are_records_and_are_recorded_as_they_were_written():
    entries = [
        {"generators": [4, 1], "risk_aversion": 2},
        {"name": "City", "loads": [3, 2], "risk_tolerance": 50, "max_mw": {"L1": 5}},
        {"max_mw": 7, "loads": []},
    ]
    study = read_study({"case": "eight-bus", "players": entries})
    owner, city, trader = study.players
    assert (owner.name, owner.units, owner.risk_aversion) == ("G4+G1", (3, 0), 2)
    assert owner.risk_tolerance(744) is None and owner.max_mw is None
    assert (city.load_buses, city.risk_tolerance(None), city.max_mw) == ((2, 1), 50, {"L1": 5})
    assert (trader.name, trader.units, trader.max_mw) == ("P3", (), 7)
    assert study.served.nonzero()[1].tolist() == [1, 2]

    defaults = {"generators": [], "risk_aversion": 0}
    assert study.settings["players"] == [
        entries[0] | {"name": "G4+G1"},
        defaults | entries[1],
        defaults | entries[2] | {"name": "P3"},
    ]


def test_defaults():
    study = read_study(DATA / "cases" / "out_of_service.m")
    assert len(study.player_names) == 2 and not study.paths
    assert study.scenarios.loads.tolist() == [[0, 40, 150, 60]]
    bundled = read_study("eight-bus", scenarios=3)
    assert [path.name for path in bundled.paths] == ["L1", "L2", "L8", "L10", "L11"]
    assert bundled.scenarios == Drawn(3, 0, 0.05, 0.5)


def test_options_override_the_file(read, tmp_path):
    assert read(EVERY_KEY, scenarios=5, seed=0).scenarios == Drawn(5, 0, 0.1, 0)
    assert read(EVERY_KEY, loads=DATA / "loads" / "by_bus.csv").scenario_count == 3
    write(tmp_path, "beside.csv", "total\n70\n71\n")
    assert read('[scenarios]\nfile = "beside.csv"').scenario_count == 2
    assert read('[scenarios]\nfile = "beside.csv"', scenarios=9).scenario_count == 9


def test_dictionaries():
    study = read_study({"case": tables_of(), "hubs": {"h": {2: 1}}, "paths": ({"line": 2},)})
    assert study.hubs["h"].tolist() == [0, 1, 0, 0] and study.paths[0].line == 1
    assert read_study(tables_of()).player_names == ("G1", "G2", "G3")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[risk]\ndeviaton = 0.1", "risk.deviaton is not a known key. Did you mean 'deviation'?"),
        ("[acution]", "Did you mean 'auction'?"),
        ("sigma = 0.1", "It belongs under [scenarios]"),
        ("[paths]\nline = 1", "[[paths]]"),
        ("[risk]\ndeviation = 10", "risk.deviation is 10, but should be less than or equal to 1"),
        ("[risk]\ndeviation = { 2 = -1 }", "risk.deviation.2 is -1"),
        ("[risk]\nup_probability = { 20 = 1 }", "no bus '20'"),
        ("[[players]]\ngenerators = [1]\nrisk_aversion = -2", "players[1].risk_aversion is -2"),
        ("[[players]]\ngenerators = [1]\nrisk_aversion = nan", "finite"),
        ("[[players]]\ngenerators = [7]", "no generator 7"),
        ("[[players]]\ngenerators = [1]\n[[players]]\ngenerators = [2, 1]", "generator 1"),
        ("[[paths]]\nline = 12", "no line 12"),
        ("[[paths]]\nline = 1\nsink = 2", "either `line`"),
        ("[[paths]]\nline = 1\n[[paths]]\nline = 1", "two paths are named 'L1'"),
        ("[[paths]]\nsource = 1\nsink = 1", "the same place"),
        ('[hubs]\ncity = { 2 = 1 }\n[[paths]]\nsource = 1\nsink = "cty"', "Did you mean 'city'?"),
        ("[auction]\ncapacity = true", "auction.capacity"),
        ('[auction]\ncontingencies = "all"', "'none' or 'n-1'"),
        ("[scenarios]\ncorrelation = -0.1", "scenarios.correlation"),
        ('[scenarios]\ncount = 2\nfile = "a.csv"', "both `count` and `file`"),
        ("[risk\n", "at line 2"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=f"study.toml: .*{re.escape(message)}"):
        read(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": 0}, "--scenarios is 0"),
        ({"scenarios": 2, "seed": -1}, "--seed is -1"),
        ({"scenarios": 2, "loads": "a.csv"}, "only one"),
        ({"profile": "SYSTEM"}, "--loads"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        read_study("eight-bus", **options)


def test_a_path_between_islands_is_refused():
    with pytest.raises(InputError, match="different islands"):
        read_study({"case": tables_of("islands"), "paths": [{"source": 1, "sink": 6}]})


def test_what_has_no_effect_or_is_rescaled_is_reported(read):
    with pytest.warns(InputWarning, match="--seed has no effect"):
        read("", seed=3)
    with pytest.warns(InputWarning, match="scaled to 1"):
        assert read("[hubs]\ncity = { 2 = 30, 3 = 10 }").hubs["city"][1] == 0.75


@pytest.mark.parametrize("case", [PLAIN, DATA / "cases" / "islands.m", "eight-bus"])
def test_init_runs_as_it_is_and_with_its_examples_switched_on(tmp_path, case):
    text = CliRunner().invoke(app, ["init", str(case)]).stdout
    assert text == init(case)
    assert read_study(write(tmp_path, "study.toml", text)).scenario_count == 100
    examples = re.sub(r"(?m)^# (?=\[|\w+ = )", "", text)
    assert read_study(write(tmp_path, "study.toml", examples)).paths[-1].name == "across"


def test_readers_do_not_import_jax():
    modules = "ftrjax.io.books.on_grid, ftrjax.io.forecasts, ftrjax.io.loads, ftrjax.io.observed"
    code = f"import sys, {modules}, ftrjax.commands.init.function; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_keywords_take_any_letter_case_and_pasted_spaces_do_no_harm(tmp_path):
    text = 'case =\xa0"eight-bus"\n[auction]\n\xa0design = "Network"\ncontingencies = "N-1"'
    inputs = read_study(write(tmp_path, "study.toml", text))
    assert (inputs.design, len(inputs.security.single)) == ("network", 11)


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (
            {"case": DATA / "cases" / "dispatchable_load.m"},
            {"loads": DATA / "loads" / "shape.csv", "profile": "shape"},
            "profile changes nothing",
        ),
        ({"case": DATA / "cases" / "dispatchable_load.m"}, {"scenarios": 2}, "changes nothing"),
        ({"scenarios": {"count": 2, "by": "bus"}}, {}, "scenarios.by has no effect"),
        ({"scenarios": {"file": DATA / "loads" / "by_bus.csv", "sigma": 1}}, {}, "sigma has no"),
        ({}, {"skip_blank": True}, "--skip-blank has no effect"),
        ({"risk": {"deviation": {1: 0.2}}}, {}, "deviation has no effect at bus 1"),
    ],
)
def test_an_option_without_effect_draws_a_warning(study, options, message):
    with pytest.warns(InputWarning, match=message):
        read_study({"case": "eight-bus"} | study, **options)
