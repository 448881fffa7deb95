"""Reading bids and holdings, and the hours that they cover."""
