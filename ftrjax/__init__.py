"""Nash equilibria of Financial Transmission Right auctions, in JAX.

Importing the package turns on JAX's 64-bit mode in this process, whether JAX is imported before or
after it. Names load on first use, so that the command line can print help and refuse bad input
before JAX starts.
"""

import lazy_loader

from ftrjax._jax.precision import enable_64_bits

__version__ = "0.1.0"

enable_64_bits()

# The exports are listed in __init__.pyi, which type checkers and editors read too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
