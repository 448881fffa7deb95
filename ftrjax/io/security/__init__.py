"""What an auction is tested against: contingencies, interfaces and ratings."""
