"""Nash equilibria of Financial Transmission Right auctions, in JAX.

Importing the package turns on JAX's 64-bit mode. Names load on first use, so that the command
line can print help and refuse bad input before JAX starts.
"""

import os
import sys

import lazy_loader

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# The exports are listed in __init__.pyi, which type checkers and editors read too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
