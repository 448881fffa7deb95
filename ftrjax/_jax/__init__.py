"""Ways round the limits of JAX and XLA. Knows no optimisation and no power."""
