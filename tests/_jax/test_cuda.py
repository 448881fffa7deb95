"""Each auction's compiled stages lower for CUDA. That needs no GPU, and compiles nothing."""

import functools
import re

import jax
import numpy as np
import pytest

import ftrjax
from ftrjax._jax.compiled import compiled
from ftrjax._jax.sizes import Sizes

GPU = Sizes.of_gpu(2**27)
NEEDS_THE_HOST = re.compile(
    r"custom_call @\w*(?:callback|lapack)\w*|stablehlo.(?:in|out)feed|xla_cpu_small_call"
)


def host_calls(function, *arguments):
    """What the function, lowered for CUDA, asks of the CPU."""

    def flat(*leaves):
        return jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    leaves, tree = jax.tree.flatten(arguments)
    lowered = jax.jit(flat).trace(*leaves).lower(lowering_platforms=("cuda",))
    return NEEDS_THE_HOST.findall(lowered.as_text())


def stages_of(command, monkeypatch):
    """The compiled functions that a command calls, each with the arguments of its last call."""
    stages = {}
    call = compiled.__call__

    def recorded(self, *arguments):
        stages[self.function] = (functools.partial(self.function, **self.static), arguments)
        return call(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(compiled, "__call__", recorded)
        command()
    return list(stages.values())


def with_a_gpus_sizes(argument):
    if isinstance(argument, ftrjax.Study):
        return argument.replace(sizes=GPU)
    return GPU if isinstance(argument, Sizes) else argument


def test_a_host_callback_is_found():
    def on_the_host(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((3,), float), x)

    assert host_calls(on_the_host, np.ones(3))


NETWORK = {"case": "eight-bus", "auction": {"design": "network", "contingencies": "n-1"}}
COMMANDS = {
    "dispatch": lambda: ftrjax.dispatch("eight-bus"),
    "path design": lambda: ftrjax.solve("eight-bus"),
    "network design": lambda: ftrjax.solve(NETWORK),
    "forward auction": lambda: ftrjax.forward(
        "eight-bus", scenarios=50, wrt="risk_tolerance", bootstrap=2
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_every_stage_of_a_command_lowers_for_cuda_without_the_host(name, monkeypatch):
    stages = stages_of(COMMANDS[name], monkeypatch)
    assert len(stages) >= 2

    monkeypatch.setattr(Sizes, "current", lambda: GPU)
    for function, arguments in stages:
        assert host_calls(function, *map(with_a_gpus_sizes, arguments)) == []
