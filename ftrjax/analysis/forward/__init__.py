"""The command `forward`: scenarios to moments, moments to a market, and the market to tables."""
