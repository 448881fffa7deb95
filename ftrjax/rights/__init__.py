"""What a right is: its path, its hours and its payoff, and the charge that it hedges."""
