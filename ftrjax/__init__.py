"""Nash equilibria of Financial Transmission Right auctions, in JAX.

Importing the package turns on JAX's 64-bit mode. Names load on first use, so that the command
line can print help and refuse bad input before JAX starts.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_EXPORTS = {
    # For analysts: a function for each command.
    "solve": "batch.solve",
    "dispatch": "batch.solve",
    "equilibrium": "batch.equilibrium",
    "sensitivity": "analysis.sensitivity",
    "calibrate": "analysis.calibration",
    "clear": "analysis.clearing",
    "settle": "analysis.settlement",
    "paper": "analysis.paper",
    "report": "reporting.page",
    "init": "io.template",
    "Results": "io.results",
    "open_results": "io.results",
    "InputError": "errors",
    "InputWarning": "errors",
    # For modellers: pure functions of pytrees.
    "load_study": "batch.prepare",
    "Study": "study",
    "Outcome": "study",
    "simulate": "study",
    "trusted": "study",
    "run_dispatch": "study",
    "run_forecast": "study",
    "run_market": "study",
    "clear_books": "market.network.clearing",
    "load_feasibility_test": "analysis.clearing",
    "Book": "market.network.types",
    "Rights": "market.network.types",
    "Dispatch": "grid.types",
    "Forecast": "risk.types",
    "Equilibrium": "market.types",
    "Status": "status",
}
__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'ftrjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ftrjax.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
