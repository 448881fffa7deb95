"""Methods for linear and quadratic programs, and their derivatives. Knows nothing about power.

Start at `qp.solve_qp`. docs/reference/solver.md says which method runs where.

A *constraint* is a bound on a variable or on a row of the matrix. It is *active* if it is imposed
as an equality, and a variable with no active bound is *free*. A *soft* row may exceed its bound,
at a penalty for each unit; all other rows are *hard*. JAX needs fixed shapes, so the active rows
are listed in a fixed number of *slots*.

Axes in annotations:

    n, m      variables, rows
    slots     room for the active rows
    kkt       n + slots: the variables, then the slots
    bounded   n + m: the variables, then the rows
"""
