"""All that knows about XLA and the limits of JAX. It knows no optimisation and no power."""
