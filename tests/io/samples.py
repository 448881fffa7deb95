"""Sample inputs for the tests of the readers, and a dispatch of a `Grid` by HiGHS."""

from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

from ftrjax.grid.network import build_grid
from ftrjax.io.cases.matlab import read_fields
from ftrjax.io.cases.sources import read_case

DATA = Path(__file__).parent.parent / "data"
PLAIN = DATA / "cases" / "plain.m"


def tables_of(name="plain"):
    """A sample case as a dictionary of tables that a test may change."""
    fields = read_fields((DATA / "cases" / f"{name}.m").read_text("latin-1"), name)
    return {key: table.copy() for key, table in fields.items()}


def grid_of(source, min_output="enforce"):
    return build_grid(read_case(source), min_output)


def write(folder, name, content):
    path = folder / name
    path.unlink(missing_ok=True)  # some file systems wait for the disk when a file is overwritten
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def solve_grid(grid):
    """The cost and the LMPs at the case's own loads; an infinite cost if it is infeasible."""
    buses, demand = grid.unit_bus[grid.segment_unit], grid.load + grid.shunt
    rows = np.vstack([grid.islands, grid.shift_factors])
    low = np.r_[np.zeros(len(grid.islands)), grid.flow_min - grid.flow_offset] + rows @ demand
    high = np.r_[np.zeros(len(grid.islands)), grid.flow_max - grid.flow_offset] + rows @ demand
    matrix, size = sparse.csr_array(rows[:, buses]), len(buses)
    model = highspy.Highs()
    model.silent()
    model.addVars(size, grid.segment_min, grid.segment_max)
    model.changeColsCost(size, np.arange(size), grid.linear_cost)
    model.addRows(len(rows), low, high, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    if grid.quadratic_cost.any():
        model.passHessian(
            size, size, 1, np.arange(size + 1), np.arange(size), 2 * grid.quadratic_cost
        )
    model.run()
    if model.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return np.inf, None
    assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return model.getObjectiveValue() + grid.fixed_cost, model.getSolution().row_dual @ rows
