"""`jax.jit` through the private cache, so that a repeat run neither traces nor compiles.

JAX's own persistent cache is keyed on the traced program, and tracing is half of the wait. It is
also a global setting, which belongs to the user. `jax.export` would spare the tracing, but it too
needs a key that stands for the source, and its programs must still be compiled.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import platform
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from ftrjax._jax import cache
from ftrjax._jax.fusion import whole_loops
from ftrjax._jax.sizes import current_device
from ftrjax._jax.sources import source_digest

SETTINGS = (  # those of JAX's that change the code
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
)

# XLA's options for the CPU; those that a version lacks are left out. The older emitters compile
# the solver's many small kernels in half the time, and with no optimisation in a tenth.
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
NO_LIBRARY_KERNELS = {"xla_cpu_experimental_ynn_fusion_type": ""}  # as `one_kernel` requires
# The runner gives each core a chunk of its own, so sharing an operation among cores only costs.
ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
TUNINGS: dict[str, dict[str, Any]] = {
    "solver": {"xla_cpu_prefer_vector_width": 512} | OLDER_EMITTERS,
    "brief": {"xla_backend_optimization_level": 0} | OLDER_EMITTERS,  # for code that hardly runs
}
TUNINGS["loops"] = TUNINGS["solver"] | NO_LIBRARY_KERNELS | ONE_CORE  # where no derivative is

# For each stage. Code takes memory maps, and a loop over a hundred grids would use them all up.
SHAPES_KEPT = 8

log = logging.getLogger(__name__)
_config: Any = jax.config  # its settings are attributes that type checkers do not see
_STDERR_LOCK = threading.Lock()
# JAX remembers traces of inner functions. Under this context, it keeps each source's apart.
_traced_from = jax.make_user_context(default_value=None)


class _Executables:
    """One function's compiled code by the types of its arguments, the most recently used last."""

    def __init__(self, digest: str | None) -> None:
        self.digest = digest  # of the source; None if the code in memory differs from it
        self.by_signature: OrderedDict[Any, Callable[..., Any]] = OrderedDict()
        self.lock = threading.Lock()


_SHARED: dict[Any, _Executables] = {}


class compiled:
    """`function` with the keywords `static` fixed, compiled once for each shape and device.

    It takes pytrees by position. Code is shared, in memory and on disk, only for the package's own
    unchanged functions. `static` values must be told apart by `repr`.
    """

    def __init__(self, function: Callable[..., Any], tuning: str = "solver", **static: Any) -> None:
        self.function, self.tuning, self.static = function, tuning, static
        self._executables: _Executables | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_executables": None}

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        if _config.jax_disable_jit or any(isinstance(x, jax.core.Tracer) for x in leaves):
            return self.function(*arguments, **self.static)
        device, known = _device(leaves), self._known()
        types = tuple((t.shape, t.dtype.name, t.weak_type) for t in map(jax.typeof, leaves))
        signature = (tree, types, device)
        with known.lock:
            if (executable := known.by_signature.pop(signature, None)) is None:
                executable, is_sound = self._build(arguments, signature, known.digest)
                if not is_sound:  # the source changed since the first call
                    self._executables = None
                    return executable(*arguments)
            known.by_signature[signature] = executable
            if len(known.by_signature) > SHAPES_KEPT * jax.local_device_count():
                known.by_signature.popitem(last=False)
        return executable(*arguments)

    def _known(self) -> _Executables:
        if self._executables is None:
            known = _Executables(digest := source_digest(self.function))
            self._executables = _SHARED.setdefault(self._key(digest), known) if digest else known
        return self._executables

    def _key(self, digest: str | None) -> str:
        name = f"{self.function.__module__}.{self.function.__name__}"
        return repr((name, self.tuning, sorted(self.static.items()), digest))

    def _build(self, arguments: Any, signature: Any, digest: str | None) -> tuple[Any, bool]:
        """The executable, and whether it is that of the source with this `digest`."""
        tree, types, device = signature
        # Code that came out of JAX's own cache cannot always be serialised a second time.
        folder = cache.cache_folder() if digest and not _config.jax_compilation_cache_dir else None
        key = _entry_name((self._key(digest), str(tree), types), device) if folder else ""
        if folder and (executable := _load(cache.fetch(folder, key), device)):
            return executable, True
        log.info("compiling, which only the first run of a study needs")
        before = digest and source_digest(self.function)
        options = _options(self.tuning, device)
        with (
            _traced_from(before or object()),
            whole_loops(NO_LIBRARY_KERNELS.keys() <= set(options)),
        ):
            lowered = jax.jit(functools.partial(self.function, **self.static)).lower(*arguments)
        is_sound = digest == before == (digest and source_digest(self.function))
        executable = lowered.compile(options)
        if folder and is_sound:
            with contextlib.suppress(Exception):  # not every backend or program can be serialised
                cache.store(folder, key, pickle.dumps(serialize_executable.serialize(executable)))
        return executable, is_sound


def _device(leaves: list[Any]) -> Any:
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            return next(iter(leaf.devices()))
    return current_device()


def _options(tuning: str, device: Any) -> dict[str, Any]:
    wanted = TUNINGS[tuning] if device.platform == "cpu" else {}
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _entry_name(call: Any, device: Any) -> str:
    """A digest of all that compiled code depends on."""
    settings = [getattr(_config, name, None) for name in SETTINGS], os.environ.get("XLA_FLAGS")
    hardware = (device.id, device.platform, device.device_kind, device.client.platform_version)
    return hashlib.sha256(repr((call, settings, hardware, _installation())).encode()).hexdigest()


def _load(entry: bytes | None, device: Any) -> Callable[..., Any] | None:
    if entry is None:
        return None
    try:
        _link_linear_algebra()
        code, inputs, outputs = pickle.loads(entry)
        with _false_alarms_dropped():
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
    except Exception:  # whatever the cause, compiling afresh is the remedy
        return None


@contextlib.contextmanager
def _false_alarms_dropped() -> Iterator[None]:
    """XLA's loader takes its own tuning hints for features that the processor lacks, and logs it.

    Those lines are held back from standard error, and all others are passed on.
    """
    with _STDERR_LOCK, tempfile.TemporaryFile() as held, open(os.dup(2), "wb") as stderr:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)
            held.seek(0)
            stderr.writelines(line for line in held if b"machine feature +prefer-" not in line)


@functools.cache
def _link_linear_algebra() -> None:
    """JAX binds LAPACK when it first lowers a call to it. Loaded code would crash without that."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


@functools.cache
def _installation() -> tuple[str, ...]:
    versions = (metadata.version(name) for name in ("jax", "jaxlib", "jaxopt", "numpy", "optax"))
    return (repr(TUNINGS), platform.python_version(), *versions, _processor())


def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.node()} {platform.machine()} {platform.processor()}"


_installation()  # now, so that an upgrade while the process lives cannot mislabel what it stores
