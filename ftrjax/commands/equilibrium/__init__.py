"""The command `equilibrium`."""
