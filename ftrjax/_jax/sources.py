"""Whether the code in memory is the package's source on disk.

Compiled code is filed under a digest of the source. A process that has patched or reloaded a
module runs other code, so it must neither use those entries nor add to them. To find out, each
loaded module is compared with a fresh execution of its file.
"""

import functools
import hashlib
import importlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
# What JAX may trace. A function from elsewhere is compiled without the cache.
TRACED = ("solver", "grid", "risk", "market")
TRACED_FILES = (
    "_jax/fusion.py",
    "_jax/hashing.py",
    "_jax/kinks.py",
    "_jax/lapack.py",
    "_jax/masked.py",
    "_jax/sizes.py",
    "study.py",
    "status.py",
    "results/accumulators.py",
    "scenarios/means.py",
    "scenarios/parameters.py",
    "scenarios/pipeline.py",
    "scenarios/plan.py",
    "commands/calibrate/price_model.py",
    "commands/equilibrium/run.py",
    "commands/forward/auction.py",
    "commands/sensitivity/derivatives.py",
    "commands/sensitivity/total_derivatives.py",
)

_VALUES = (bool, int, float, complex, str, bytes, range, slice, set, frozenset, np.generic)
_WRAPPED = (
    "__wrapped__",
    "__func__",
    "fget",
    "func",
    "args",
    "keywords",
    "fun",
    "jvp",
    "vmap_rule",
)
_LOCK = threading.Lock()


def traced_sources() -> dict[str, bytes]:
    """The files that compiled code can come from, by module name."""
    paths = [path for folder in TRACED for path in sorted((ROOT / folder).rglob("[!_]*.py"))]
    return {
        ".".join(("ftrjax", *path.relative_to(ROOT).with_suffix("").parts)): path.read_bytes()
        for path in (*paths, *(ROOT / name for name in TRACED_FILES))
    }


def source_digest(function: Callable[..., Any]) -> str | None:
    """A digest of all that `function` can call, or None unless it is what the files say."""
    try:
        sources, home = traced_sources(), getattr(function, "__module__", "")
        if home not in sources or vars(sys.modules[home]).get(function.__name__) is not function:
            return None
        for name in sources.keys() & sys.modules.keys():
            live = vars(importlib.import_module(name))  # waits if another thread is importing it
            with _LOCK:
                fresh = _executed(name, sources[name])
            if not _same(_public(live), fresh, set()):
                return None
    except Exception:  # a file is gone or no longer runs, so it is not what was loaded
        return None
    return hashlib.sha256(b"".join(sources.values())).hexdigest()


@functools.cache
def _executed(name: str, source: bytes) -> dict[str, Any]:
    namespace = {"__name__": name}
    exec(compile(source, name, "exec", dont_inherit=True), namespace)
    return _public(namespace)


def _public(namespace: Any) -> dict[str, Any]:
    """Without Python's own entries, but with special methods."""
    return {k: v for k, v in namespace.items() if not k.startswith("__") or type(v) is FunctionType}


def _same(live: Any, fresh: Any, seen: set[tuple[int, int]]) -> bool:
    """Whether two objects hold the same code and the same constants."""
    if live is fresh:
        return True
    if type(live).__name__ != type(fresh).__name__ or isinstance(live, ModuleType):
        return False
    if isinstance(live, np.ndarray):
        return np.array_equal(live, fresh)
    if isinstance(live, _VALUES):
        return bool(live == fresh)
    if isinstance(live, dict):
        return live.keys() == fresh.keys() and all(_same(live[k], fresh[k], seen) for k in live)
    if isinstance(live, list | tuple):
        return len(live) == len(fresh) and all(map(_same, live, fresh, [seen] * len(live)))
    if (id(live), id(fresh)) in seen:  # functions and classes can refer to each other
        return True
    seen.add((id(live), id(fresh)))
    if isinstance(live, FunctionType) and live.__code__ != fresh.__code__:
        return False
    return _same(_parts(live), _parts(fresh), seen)


def _parts(thing: Any) -> Any:
    if isinstance(thing, FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return thing.__defaults__, thing.__kwdefaults__, cells
    if isinstance(thing, type):
        return thing.__name__, _public(vars(thing))
    if hasattr(thing, "__array__"):
        return np.asarray(thing)
    return {name: getattr(thing, name) for name in _WRAPPED if hasattr(thing, name)}
