"""One player's bid curves, for an auction whose prices it does not know.

types     the player's problem, and the optimum on a ladder of prices
ladder    that optimum as one convex QP: `solve_bids`, a pure function
outcomes  the price outcomes to fit to, and the ladder's prices
curves    steps that can be bid: sound, rounded and within the budget
advice    the best curves of a player who does not move prices, their bound and the frontier
clearing  curves cleared against rivals and the traders
rivals    the best curves of a player who does move prices
"""
