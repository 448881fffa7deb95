"""Compiled programs to bytes and back, and what a machine must share with another to run them."""

import functools
import hashlib
import logging
import os
import pickle
import platform
import re
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

Executable = Callable[..., Any]

TRACED_LIBRARIES = ("jax", "jaxlib", "jaxopt", "numpy", "optax")

# Those of JAX's settings that change the compiled code.
JAX_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
)

# Entries in a program's list of the processor's features, such as "+avx2,+avx512f,+bmi".
_FEATURES_WITH_FALSE_ALARMS = re.compile(rb",\+(avx512\w+|prefer-no-(?:gather|scatter))(?=,)")

log = logging.getLogger(__name__)


def serialise(executable: Any) -> bytes | None:
    """The program as bytes, or None where the backend or the program does not allow that."""
    try:
        code, input_tree, output_tree = serialize_executable.serialize(executable)
        return pickle.dumps((_without_false_alarms(code), input_tree, output_tree))
    except Exception as error:  # each backend refuses in its own way
        log.debug("compiled code could not be stored: %r", error)
        return None


def deserialise(data: bytes, device: Any) -> Executable | None:
    """The program that `serialise` wrote, loaded on `device`, or None if it does not load."""
    try:
        _link_linear_algebra()
        code, input_tree, output_tree = pickle.loads(data)
        return serialize_executable.deserialize_and_load(
            code, input_tree, output_tree, backend=device.client, execution_devices=[device]
        )
    except Exception as error:  # whatever the cause, compiling afresh is the remedy
        log.debug("compiled code could not be loaded: %r", error)
        return None


def toolchain(device: Any) -> dict[str, Any]:
    """All that compiled code depends on, apart from the function, its arguments and its options."""
    return {
        "installation": _INSTALLATION,
        "settings": [getattr(jax.config, name, None) for name in JAX_SETTINGS],
        "flags": os.environ.get("XLA_FLAGS"),
        "device": (device.id, device.platform, device.device_kind),
        "backend": device.client.platform_version,
    }


def _without_false_alarms(code: bytes) -> bytes:
    """The program, with AVX-512 struck from the features that XLA's loader checks.

    To any list with AVX-512, XLA adds two hints of its own. Its loader then takes them for features
    that the processor lacks, and prints an error for each. The check is not needed, because
    `toolchain` names the processor's features. The machine code stays as it is.
    """
    return _FEATURES_WITH_FALSE_ALARMS.sub(rb",-\1", code)


@functools.cache
def _link_linear_algebra() -> None:
    """JAX binds LAPACK when it first lowers a call to it. Loaded code would crash without that."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def _describe_installation() -> dict[str, str]:
    versions = {name: metadata.version(name) for name in TRACED_LIBRARIES}
    return versions | {
        "python": platform.python_version(),
        "source": _source_digest(),
        "processor": _processor_features(),
    }


def _source_digest() -> str:
    """A digest of every file of the package, so that any edit or upgrade retires all entries."""
    digest = hashlib.sha256()
    package = Path(__file__).parents[1]
    for path in sorted(package.rglob("[!.]*.py")):  # editors keep their locks in hidden files
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _processor_features() -> str:
    """As Linux lists them. Elsewhere the machine's own name has to stand for them."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.node()} {platform.machine()} {platform.processor()}"


# Read on import, so that an upgrade while the process lives cannot mislabel what it stores.
_INSTALLATION = _describe_installation()
