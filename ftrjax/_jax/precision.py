"""Turn on JAX's 64-bit mode, without importing JAX and without an environment variable.

A variable would be inherited by every process that the user starts. So if JAX is not loaded yet,
a post-import hook waits for it, sets the mode and removes itself.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def enable_64_bits() -> None:
    """Set the mode now if JAX is loaded, or else as soon as it is."""
    if "jax" in sys.modules:
        _set_mode(importlib.import_module("jax"))  # waits if another thread is importing it
    elif _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)


def _set_mode(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)


class _JaxFinder:
    """Finds JAX as Python would without it, and wraps the loader. It ignores all other modules."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "jax":
            return None
        # Only later finders are asked, since an earlier one may be a hook that has asked this one.
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target)
            if spec is not None:
                spec.loader = _JaxLoader(spec.loader)  # type: ignore[assignment]
                return spec
        return None


class _JaxLoader:
    """JAX's own loader, which also sets the mode once the module has run."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = self._loader
        module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _set_mode(module)
        # A new list, because another thread may be looping over the old one to import something.
        sys.meta_path = [finder for finder in sys.meta_path if finder is not _FINDER]


_FINDER = _JaxFinder()
