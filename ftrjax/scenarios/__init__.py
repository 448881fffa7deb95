"""From checked input to a `Study` and its scenarios, and the one runner over them."""
