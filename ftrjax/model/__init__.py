"""From checked input to a `Study` and its scenarios."""
