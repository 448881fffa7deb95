"""What is known of each market operator: its calendar, and how its files are laid out."""
