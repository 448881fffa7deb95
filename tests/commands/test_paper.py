"""`paper`: the published tables beside ours, and the checks on them."""

import numpy as np
import pytest
from typer.testing import CliRunner

import ftrjax
from ftrjax.cli.main import app
from ftrjax.commands.paper.checks import checks
from ftrjax.commands.paper.published import implied_spreads
from ftrjax.commands.paper.reconstruction import reconstruct
from ftrjax.io.studies import read_study


def test_the_tables_imply_the_spreads():
    np.testing.assert_allclose(implied_spreads(), [84.03, 12.805, 1.1324, 105.49, 23.406], 5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "check"), [("share_factors", 1), ("transfer", 2), ("exposure", 4)]
)
def test_a_check_fails_on_a_grid_that_is_off_by_a_percent(field, check):
    grid = reconstruct(read_study("eight-bus").grid)
    values = getattr(grid, field).copy()
    values[1, 0] *= 1.01
    failed = [row.check for row in checks(grid._replace(**{field: values})) if not row.holds]
    assert failed == [check]


@pytest.mark.slow
def test_the_command_prints_the_tables_and_its_checks_hold(tmp_path):
    run = CliRunner().invoke(app, ["paper", "--out", str(tmp_path)])
    assert run.exit_code == 0
    assert all(text in run.stdout for text in ("reconstruction", "592.0559", "0.08142", "Table 6"))
    assert (tmp_path / "figure2.png").read_bytes().startswith(b"\x89PNG")

    results = ftrjax.open_results(tmp_path)
    assert results.checks.holds.all() and set(results.checks.check) == {1, 2, 3, 4, 5}
    certified = results.regret.groupby("source", observed=True).certified.all()
    assert certified["nash"] and not certified["joint"]
    profit = results.players.groupby(["source", "state", "path"], observed=True).profit.sum()
    assert (profit["joint"] >= profit["nash"] - 1e-6).all()
    line_8 = results.players.query("state == 'obligation' and path == 'L8'")
    assert len(line_8) == 18 and not line_8.award_mw.any()
