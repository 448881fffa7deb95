"""Results that the last release wrote still open, and each command still gives the same.

Choose a command with `-k`, as in `pytest tests/released -k backtest`.
"""

import shutil

import pandas as pd
import pytest

import ftrjax
from ftrjax.cli.output import print_results
from tests._jax.processes import run_python
from tests.released.cases import CASES, FOLDER, RESULTS, run_case

# Another processor or version of JAX rounds differently, and the forward auction's Newton steps
# stop within about 4e-7 MW of a limit.
RELATIVE_TOLERANCE = 1e-7
ABSOLUTE_TOLERANCE = 1e-6
# These columns of `regret` hold the bound at which HiGHS or Clarabel stopped, which their versions
# move within their optimality gap. That gap is a tenth of the share of stake that certifies.
PROVED_BOUNDS = {"solve_network": "regret", "forward": "regret_bound"}
SOLVER_GAP = 1e-4


@pytest.mark.parametrize("name", CASES)
def test_stored_results_open_whole_and_print_their_summary(name, capsys):
    results = ftrjax.open_results(RESULTS / name)
    assert results.tables == tuple(results.run["tables"])
    for table, columns in results.run["tables"].items():
        assert list(results[table]) == list(columns)
        assert len(results[table]) > 0
    print_results(results)
    assert CASES[name].phrase in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_report])
def test_stored_results_give_a_report(name, tmp_path):
    folder = shutil.copytree(RESULTS / name, tmp_path / name)
    page = ftrjax.report(folder).read_text("utf-8")
    assert f"ftrjax {CASES[name].command.split()[0]}" in page
    assert "<svg" in page


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] if case.is_slow else [])
        for name, case in CASES.items()
    ],
)
def test_a_command_gives_its_stored_results(name, tmp_path):
    run_case(name, tmp_path)
    old = ftrjax.open_results(RESULTS / name)
    new = ftrjax.open_results(tmp_path)
    assert [table for table in new.tables if table in old] == list(old.tables)
    for table in old.tables:
        assert_same_table(new[table], old[table], table, PROVED_BOUNDS.get(name))
    assert sorted(key_paths(old.run) - key_paths(new.run)) == []


CASES_THAT_COMPILE = [
    "dispatch",
    "solve_path",
    "solve_network",
    "equilibrium",
    "sensitivity",
    "calibrate",
    "forward",
]
RUN_AGAIN = """
import sys, tempfile
from ftrjax._jax.compiled import compiled
from tests.released.cases import run_case

def name_and_compile(self, *arguments, compile_afresh=compiled._compile, **keywords):
    print(self, file=sys.__stdout__)
    return compile_afresh(self, *arguments, **keywords)

compiled._compile = name_and_compile
for name in {names}:
    with tempfile.TemporaryDirectory() as out:
        run_case(name, out)
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_for_any_command(tmp_path):
    """It runs them in the opposite order, so the keys cannot depend on what was loaded before.

    The test is in this file because the tests above have compiled these cases already.
    """
    for name in CASES_THAT_COMPILE:
        run_case(name, tmp_path / name)
    script = RUN_AGAIN.format(names=CASES_THAT_COMPILE[::-1])
    assert run_python(script, place=FOLDER.parents[1]) == ""


def assert_same_table(new, old, table, proved_bound):
    # Later versions may add columns, but only after the released ones.
    assert list(new)[: len(old.columns)] == list(old), table
    new = new[list(old)]
    if table == "holders" and "variance_removed" in old:
        # A corrected result: a holder who is no player has nothing to hedge.
        old = old.assign(variance_removed=old.variance_removed.mask(old.charged_on == "deliveries"))
    if table == "ranking":
        # Rows that rank equally are ordered by rounding errors.
        keys = ["state", "quantity", "subject", "parameter"]
        new = new.sort_values(keys, ignore_index=True)
        old = old.sort_values(keys, ignore_index=True)
    if table == "regret" and proved_bound:
        assert ((new[proved_bound] - old[proved_bound]).abs() <= SOLVER_GAP * old.stake).all()
        new = new.drop(columns=proved_bound)
        old = old.drop(columns=proved_bound)
    pd.testing.assert_frame_equal(
        new, old, rtol=RELATIVE_TOLERANCE, atol=ABSOLUTE_TOLERANCE, obj=table
    )


def key_paths(value, path="run"):
    """The place of every key in a record, such as `run.summary.market.states[].certified`."""
    paths = {path}
    if isinstance(value, dict):
        for key, item in value.items():
            paths |= key_paths(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            paths |= key_paths(item, f"{path}[]")
    return paths
