"""`jax.jit` through the private cache, so that a repeat run neither traces nor compiles.

JAX's own persistent cache is keyed on the traced program, and tracing is half of the wait. It is
also a global setting, which belongs to the user.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

import ftrjax
from ftrjax.batch import cache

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
TUNINGS: dict[str, dict[str, Any]] = {
    "default": {"xla_cpu_prefer_vector_width": 512},
    "solver": {"xla_cpu_prefer_vector_width": 512} | OLDER_EMITTERS,
    "brief": {"xla_backend_optimization_level": 0} | OLDER_EMITTERS,  # for code that hardly runs
}

# For each stage. Code takes memory maps, and a loop over a hundred grids would use them all up.
SHAPES_KEPT = 8

_config: Any = jax.config  # its settings are attributes that type checkers do not see
_STAGES_LOCK, _STDERR_LOCK = threading.Lock(), threading.Lock()


def compiled(
    function: Callable[..., Any], tuning: str = "solver", **static: Any
) -> Callable[..., Any]:
    """`function` with the keywords `static` fixed, compiled once for each shape and device.

    The result takes pytrees by position. Only the package's top-level functions are kept on
    disk, since the key covers no other source; `static` values must be told apart by `repr`.
    """
    with _STAGES_LOCK:  # or two threads could each make, and then compile, their own
        return _stage(function, tuning, **static)


@functools.cache
def _stage(function: Callable[..., Any], tuning: str, **static: Any) -> Callable[..., Any]:
    jitted = jax.jit(functools.partial(function, **static))
    name = f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', '<')}"
    if not name.startswith("ftrjax.") or "<" in name:
        return jitted
    executables: OrderedDict[Any, Callable[..., Any]] = OrderedDict()
    lock = threading.Lock()

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        if _config.jax_disable_jit or any(isinstance(x, jax.core.Tracer) for x in leaves):
            return jitted(*arguments)
        device = _device(leaves)
        types = tuple((t.shape, t.dtype.name, t.weak_type) for t in map(jax.typeof, leaves))
        signature = (tree, types, device)
        with lock:
            if signature not in executables:
                key = (name, tuning, sorted(static.items()), str(tree), types, device.id)
                fresh = jax.jit(functools.partial(function, **static))  # JAX's caches go with it
                executables[signature] = _load_or_compile(
                    lambda: fresh.lower(*arguments).compile(_options(tuning, device)), key, device
                )
            executables.move_to_end(signature)
            if len(executables) > SHAPES_KEPT * jax.local_device_count():
                executables.popitem(last=False)
            executable = executables[signature]
        return executable(*arguments)

    return call


def current_device() -> Any:
    """The device that `jax.default_device` has chosen for this thread, or else the first."""
    chosen = _config.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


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


def _load_or_compile(
    compile_afresh: Callable[[], Any], key: Any, device: Any
) -> Callable[..., Any]:
    folder = cache.cache_folder()
    # Code that came out of JAX's own cache cannot always be serialised a second time.
    if folder is None or _config.jax_compilation_cache_dir:
        return compile_afresh()
    settings = [getattr(_config, name, None) for name in SETTINGS]
    hardware = (device.platform, device.device_kind, device.client.platform_version)
    described = repr((key, hardware, settings, os.environ.get("XLA_FLAGS"), _installation()))
    digest = hashlib.sha256(described.encode()).hexdigest()
    if entry := cache.fetch(folder, digest):
        try:
            _link_linear_algebra()
            code, inputs, outputs = pickle.loads(entry)
            with _false_alarms_dropped():
                return serialize_executable.deserialize_and_load(
                    code, inputs, outputs, backend=device.client, execution_devices=[device]
                )
        except Exception:  # whatever the cause, compiling afresh is the remedy
            pass
    executable = compile_afresh()
    try:
        entry = pickle.dumps(serialize_executable.serialize(executable))
    except Exception:  # not every backend or program can be serialised
        return executable
    cache.store(folder, digest, entry)
    return executable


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
    """All that compiled code depends on outside its arguments: source, versions and processor."""
    source = hashlib.sha256()
    for path in sorted(Path(ftrjax.__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    versions = (metadata.version(name) for name in ("jax", "jaxlib", "jaxopt", "numpy", "optax"))
    return (source.hexdigest(), platform.python_version(), *versions, _processor())


def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.node()} {platform.machine()} {platform.processor()}"


_installation()  # now, so that an upgrade during a long session cannot mislabel what it stores
