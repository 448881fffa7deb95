"""Each auction's compiled stages lower for CUDA. That needs no GPU."""

import functools
import re

import jax
import numpy as np
import pytest

import ftrjax
from ftrjax._jax.compiled import compiled
from ftrjax._jax.sizes import Sizes
from ftrjax.scenarios.pipeline import solve_market
from tests.released.cases import run_case

GPU = Sizes.of_gpu(2**27)
NEEDS_THE_HOST = re.compile(
    r"custom_call @\w*(?:callback|lapack)\w*|stablehlo.(?:in|out)feed|xla_cpu_small_call"
)


def host_calls(function, *arguments, platform="cuda"):
    """What the function, lowered for that platform, asks of the CPU."""

    def flat(*leaves):
        return jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    leaves, tree = jax.tree.flatten(arguments)
    lowered = jax.jit(flat).trace(*leaves).lower(lowering_platforms=(platform,))
    return NEEDS_THE_HOST.findall(lowered.as_text())


def stages_of(command, monkeypatch):
    """The compiled functions that a command calls, by name, with their last arguments."""
    stages = {}
    call = compiled.__call__

    def recorded(self, *arguments):
        function = functools.partial(self.function, **self.static)
        stages[self.function.__name__] = (function, arguments)
        return call(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(compiled, "__call__", recorded)
        command()
    return stages


def with_a_gpus_sizes(argument):
    if isinstance(argument, ftrjax.Study):
        return argument.replace(sizes=GPU)
    return GPU if isinstance(argument, Sizes) else argument


def with_a_callback(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@pytest.mark.parametrize("function", [with_a_callback, jax.numpy.linalg.inv])
def test_a_call_to_the_host_is_found(function):
    """For the CPU, because without a GPU JAX refuses to lower a callback for CUDA at all."""
    assert host_calls(function, np.eye(3), platform="cpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "least_stages"), [("dispatch", 2), ("solve_path", 3), ("forward", 5)]
)
def test_every_stage_of_a_command_lowers_for_cuda_without_the_host(
    case, least_stages, tmp_path, monkeypatch
):
    """The commands are run as released, since other tests compile the same code."""
    stages = stages_of(lambda: run_case(case, tmp_path), monkeypatch)
    assert len(stages) >= least_stages, list(stages)

    monkeypatch.setattr(Sizes, "current", lambda: GPU)
    for function, arguments in stages.values():
        assert host_calls(function, *map(with_a_gpus_sizes, arguments)) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the dispatch has none")
def test_the_network_designs_market_lowers_for_cuda_without_the_host(monkeypatch):
    """Its other stages are the path design's. It is never run, as it takes long to compile."""
    auction = {"design": "network", "contingencies": "n-1"}
    study = ftrjax.load_study({"case": "eight-bus", "auction": auction}).replace(sizes=GPU)
    zeros = np.zeros((16, len(study.units), len(study.paths.line)))
    forecast = ftrjax.Forecast(spread=zeros[:, 0], zeta=zeros, exposure=zeros, fcp=zeros, rcp=zeros)

    monkeypatch.setattr(Sizes, "current", lambda: GPU)
    market = functools.partial(solve_market, method="nash", lean=False)
    assert host_calls(market, study, forecast) == []
