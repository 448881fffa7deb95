"""The secure dispatch: it withstands listed outages, and is solved on a working set of limits.

A grid under N-1 has millions of limits, of which a few bind. So each scenario is dispatched on a
few *watched* limits and then checked against all. Those that it violates are added, and it is
dispatched again. A grid that is too large for a row for each line is dispatched in the same way,
even with no outages.

    types           the limits as JAX takes them, the cached working set, and the limits that bind
    view            from `grid.limits.Limits` to those limits, on the host
    topology        a scenario's own grid: the flows and shift factors in each of its states
    working_set     the places of the watched limits and of their overloads
    problem         the quadratic program on a working set, and its solution in MW and dollars
    check           the check against all limits
    row_generation  the loop of solving and checking, and its derivative

Limits have the ids of `Limits`, and -1 stands for none. Axes in annotations, beside those of
`grid.types`:

    M     monitored flows: the L lines, then the F interfaces
    C     states: the intact grid, then each contingency, with up to W lines out
    k     the most lines that a scenario has out by itself
    m     places in a working set
    E     overload variables
    P     points to check in a scenario: its dispatch, and any probes of it
"""
