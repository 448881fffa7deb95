import ftrjax  # noqa: F401  (turns on 64-bit mode before any test imports JAX)
