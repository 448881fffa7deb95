"""Methods for linear and quadratic programs, and their derivatives. Knows nothing about power.

Start at `qp.solve_qp`; docs/solver.md says where each method runs. Axes in annotations:

    n, m      variables, rows
    slots     room for the rows that are held at a bound
    kkt       n + slots: the variables, then the slots
    bounded   n + m: the variables, then the rows
"""
