"""What the players expect of each path, worked out from the dispatch and how it moves with loads.

A *probe* is the dispatch again with one load raised or lowered. `potentials` turns a quantity's
changes over all probes into how far it is likely to grow and to shrink. `forecast` does that for
each path and each player, and is the place to start. Numbers in brackets are the paper's equations.
"""
