"""Reading an auction's term: its period and classes, and the history that stands for it."""
