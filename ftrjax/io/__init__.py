"""Cases, studies, tables and results on disk, and all checks of input. Never imports JAX."""
