"""Tables, statistics and the record of a run, and the one writer of them."""
