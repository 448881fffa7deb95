"""One bid book of any size, cleared on the host with no compilation.

tiers           equal bids, merged
program         the book as a linear program
clearing        the steps from tiers to awards and prices
warm_start      a nearly optimal start for a large book, by `smoothed_dual` and `interior_point`
simplex         the exact optimum, with row and column generation
lowest_prices   the rule for ties among shadow prices
equal_shares    the rule for ties among awards
"""
