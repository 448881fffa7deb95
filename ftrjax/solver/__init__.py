"""The smoothed Newton method and its derivative. Knows nothing about power."""
