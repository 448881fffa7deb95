"""`jax.jit` through the private cache, so that a repeat run neither traces nor compiles.

A program is looked for in memory, then on disk, and only then compiled. Its key is the function's
`fingerprint`, the types of its arguments, the compiler's options and the `toolchain`.

JAX's own persistent cache is keyed on the traced program, and tracing is half of the wait. It is
also a global setting, which belongs to the user. `jax.export` would spare the tracing, but it too
needs a key that stands for the source, and its programs must still be compiled.
"""

import functools
import hashlib
import logging
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from ftrjax._jax import cache
from ftrjax._jax.executables import Executable, deserialise, serialise, toolchain
from ftrjax._jax.fingerprint import fingerprint
from ftrjax._jax.fusion import whole_loops
from ftrjax._jax.sizes import current_device
from ftrjax._jax.tunings import (
    TUNINGS,
    Options,
    accepted_options,
    allows_one_kernel,
    why_not_one_kernel,
)

# For each function and device. Code takes memory maps, and a loop over a hundred grids would use
# them all up.
SHAPES_KEPT = 8

log = logging.getLogger(__name__)
_config: Any = jax.config  # its settings are attributes that type checkers do not see

# JAX remembers the traces of inner functions. Under this context it keeps those of each
# fingerprint apart, so that a trace made before a patch is not used after it.
_traced_from = jax.make_user_context(default_value=None)


class _Signature(NamedTuple):
    """What tells two calls of one function apart for the compiler."""

    tree: Any  # the structure of the arguments
    leaf_types: tuple[Any, ...]
    device: Any


class _RecentExecutables:
    """A least-recently-used store. Threads that want the same program wait for one to make it."""

    def __init__(self) -> None:
        self._by_key: OrderedDict[Hashable, Executable] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Executable]) -> Executable:
        with self._lock:
            if key not in self._by_key:
                self._by_key[key] = make()
            self._by_key.move_to_end(key)
            if len(self._by_key) > SHAPES_KEPT * jax.local_device_count():
                self._by_key.popitem(last=False)
            return self._by_key[key]


# The programs that all instances of `compiled` share, by the instance's `repr`.
_SHARED: dict[str, _RecentExecutables] = {}


class compiled:
    """`function` with the keywords `static` fixed, compiled once for each shape and device.

    It takes pytrees by position. `tuning` is a key of `TUNINGS`. Programs are shared, in memory
    and on disk, unless they run code from outside the package and its libraries. Like `jax.jit`,
    an instance keeps the program that it first had for a shape, whatever is patched later.
    """

    def __init__(self, function: Callable[..., Any], tuning: str = "solver", **static: Any) -> None:
        self.function = function
        self.tuning = tuning
        self.static = dict(sorted(static.items()))
        self._own = _RecentExecutables()

    def __repr__(self) -> str:
        name = getattr(self.function, "__qualname__", type(self.function).__name__)
        return f"compiled({self.function.__module__}.{name}, {self.tuning!r}, {self.static})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A Dask worker gets the function without its programs, and finds or compiles its own."""
        return functools.partial(compiled, **self.static), (self.function, self.tuning)

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        is_being_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if is_being_traced or _config.jax_disable_jit:
            return self.function(*arguments, **self.static)
        signature = _Signature(
            tree=tree,
            leaf_types=tuple(_leaf_type(leaf) for leaf in leaves),
            device=_device(leaves),
        )
        executable = self._own.get(signature, lambda: self._find(arguments, signature))
        return executable(*arguments)

    def _find(self, arguments: Any, signature: _Signature) -> Executable:
        """The program that another instance has in memory, or else a new one."""
        code = self._fingerprint(signature)
        if code is None:
            return self._compile(arguments, signature.device, traced_from=object())
        key = self._key(code, signature)
        shared = _SHARED.setdefault(repr(self), _RecentExecutables())
        build = functools.partial(self._build, arguments, signature, code, key)
        return shared.get((key, signature.tree), build)

    def _build(self, arguments: Any, signature: _Signature, code: str, key: str) -> Executable:
        """Load the program from the disk, or compile it and store it there."""
        folder = _folder()
        stored = cache.fetch(folder, key) if folder else None
        executable = deserialise(stored, signature.device) if stored else None
        if executable is not None:
            return executable

        executable = self._compile(arguments, signature.device, traced_from=code)
        if self._fingerprint(signature) != code:
            # The code was patched while it was traced, so nobody else may have this program.
            _SHARED.pop(repr(self), None)
        elif folder:
            data = serialise(executable)
            if data is not None:
                cache.store(folder, key, data)
        return executable

    def _compile(self, arguments: Any, device: Any, traced_from: Hashable) -> Executable:
        options = accepted_options(self._wanted_options(device))
        use_one_kernel = allows_one_kernel(options)
        log.info("compiling, which only the first run of a study needs")
        with _traced_from(traced_from), whole_loops(use_one_kernel):
            lowered = jax.jit(functools.partial(self.function, **self.static)).lower(*arguments)
        return lowered.compile(options)

    def _wanted_options(self, device: Any) -> Options:
        return TUNINGS[self.tuning] if device.platform == "cpu" else {}

    def _fingerprint(self, signature: _Signature) -> str | None:
        # The arguments count too, because the function may call the methods of their classes.
        return fingerprint(self.function, self.static, _nodes(signature.tree))

    def _key(self, code: str, signature: _Signature) -> str:
        """A digest of all that the program depends on."""
        parts = {
            "code": code,
            "tree": str(signature.tree),
            "leaf types": signature.leaf_types,
            "options": self._wanted_options(signature.device),
            "one kernel": why_not_one_kernel() is None,
            "toolchain": toolchain(signature.device),
        }
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def _folder() -> Path | None:
    # Code that came out of JAX's own cache cannot always be serialised a second time.
    if _config.jax_compilation_cache_dir:
        return None
    return cache.cache_folder()


def _leaf_type(leaf: Any) -> tuple[Any, ...]:
    abstract = jax.typeof(leaf)
    return abstract.shape, abstract.dtype.name, abstract.weak_type


def _nodes(tree: Any) -> list[Any]:
    """The class and the static data of each node of a pytree's structure."""
    nodes = [tree.node_data()]
    for child in tree.children():
        nodes.extend(_nodes(child))
    return nodes


def _device(leaves: list[Any]) -> Any:
    """The device that an argument is committed to, or else the default one."""
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            return next(iter(leaf.devices()))
    return current_device()
