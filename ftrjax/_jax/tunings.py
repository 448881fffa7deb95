"""The options that XLA's compiler for the CPU is given, and where `one_kernel` may be used.

A *tuning* is a named set of options. None changes a result by more than rounding. An option that
the installed jaxlib refuses is dropped, and logged at the level INFO.
"""

import functools
import logging
import platform
from collections.abc import Mapping
from typing import Any

import jax
import jaxlib

from ftrjax._jax.switches import is_turned_off

Options = dict[str, Any]

# The older emitters compile the solver's many small kernels in half the time, and with no
# optimisation in a tenth.
OLDER_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}

# XLA cannot put a call to one of its library's kernels inside `one_kernel`.
NO_LIBRARY_KERNELS: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}

# The runner gives each core a chunk of its own, so sharing an operation among cores only costs.
ONE_CORE: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}

WIDE_VECTORS: Options = {"xla_cpu_prefer_vector_width": 512}
NO_OPTIMISATION: Options = {"xla_backend_optimization_level": 0}

TUNINGS: dict[str, Options] = {
    # The default, which suits any function.
    "solver": WIDE_VECTORS | OLDER_EMITTERS,
    # For code that runs for less time than it takes to optimise.
    "brief": NO_OPTIMISATION | OLDER_EMITTERS,
    # For code that takes no derivatives. Only this one lets `one_kernel` act.
    "loops": WIDE_VECTORS | OLDER_EMITTERS | NO_LIBRARY_KERNELS | ONE_CORE,
}

# `one_kernel` relies on a private attribute of XLA's, and a compiler that cannot honour it aborts
# the process. Add a jaxlib version and an architecture only once the tests have passed on them.
ONE_KERNEL_TESTED_ON = {("0.10.1", "x86_64"), ("0.12.1", "x86_64")}
ONE_KERNEL_SWITCH = "FTRJAX_ONE_KERNEL"

log = logging.getLogger(__name__)


def accepted_options(wanted: Mapping[str, Any]) -> Options:
    """Those of the `wanted` options that the installed compiler takes."""
    accepted = {}
    for name, value in wanted.items():
        refusal = _refusal(name, value)
        if refusal is None:
            accepted[name] = value
        else:
            log.info("dropped the compiler option %s=%r: %s", name, value, refusal)
    return accepted


def why_not_one_kernel() -> str | None:
    """The reason that `one_kernel` must not act in this process, or None if it may."""
    if is_turned_off(ONE_KERNEL_SWITCH):
        return f"{ONE_KERNEL_SWITCH} turns it off"
    version = jaxlib.__version__
    architecture = platform.machine()
    if (version, architecture) not in ONE_KERNEL_TESTED_ON:
        return f"it is not tested with jaxlib {version} on {architecture}"
    return None


def allows_one_kernel(options: Options) -> bool:
    """Whether `one_kernel` may act in code that is compiled with these accepted options."""
    if not NO_LIBRARY_KERNELS.keys() <= options.keys():
        return False
    reason = why_not_one_kernel()
    if reason is not None:
        log.info("dropped the compiling of loops as one kernel: %s", reason)
    return reason is None


@functools.cache
def _refusal(name: str, value: Any) -> str | None:
    """What the compiler says against an option, found by compiling an empty program with it."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError as error:
        return f"jaxlib {jaxlib.__version__} says {error}"
    return None
