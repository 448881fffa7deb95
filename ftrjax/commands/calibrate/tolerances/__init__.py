"""`calibrate` for the forward auction: risk tolerances, fitted to the prices of past auctions."""
