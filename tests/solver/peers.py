"""HiGHS on a `QP`, for the solver's tests to compare against."""

import highspy
import jax
import numpy as np
from scipy.sparse import csc_array


def solve_by_highs(qp):
    """A `highspy.Highs` that has been run on the problem."""
    model = highspy.HighsModel()
    lp = model.lp_
    lp.num_row_, lp.num_col_ = qp.matrix.shape
    lp.col_cost_ = qp.cost
    lp.col_lower_ = qp.lower
    lp.col_upper_ = qp.upper
    lp.row_lower_ = qp.row_lower
    lp.row_upper_ = qp.row_upper
    _fill(lp.a_matrix_, qp.matrix)
    if qp.curvature.any():
        model.hessian_.dim_ = qp.cost.size
        _fill(model.hessian_, np.diag(qp.curvature))

    highs = highspy.Highs()
    highs.silent()
    highs.passModel(model)
    highs.run()
    return highs


def stacked(problems):
    """Problems of one size as a batch for `vmap`."""
    return jax.tree.map(lambda *parts: np.stack(parts), *problems)


def _fill(highs_matrix, dense):
    columns = csc_array(dense)
    highs_matrix.start_ = columns.indptr
    highs_matrix.index_ = columns.indices
    highs_matrix.value_ = columns.data
