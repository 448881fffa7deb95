import pkgutil

import pytest
from scipy.sparse import csgraph

import ftrjax
from ftrjax._jax.fingerprint import fingerprint
from tests._jax.processes import run_python


def of_the_chain():
    return fingerprint(ftrjax.simulate, ftrjax.Study)


@pytest.mark.parametrize(
    ("target", "value"),
    [
        ("ftrjax.market.bidders.REGRET_SHARE", 0.5),
        ("ftrjax.market.bidders.positive_part", abs),
        ("ftrjax.market.bidders.allowed_regret.__code__", (lambda stake: 0).__code__),
        ("ftrjax._jax.kinks.ROUNDING", 1e-3),  # read only by a custom derivative
        ("ftrjax._jax.sizes.COSTLY_STEP", 0),  # read only by methods
        ("ftrjax.solver.smoothed_newton.PROXIMAL", 0.1),  # in a module that a function imports
        ("ftrjax.solver.smoothed_newton.SmoothedNewton.maxiter", 3),
    ],
)
def test_a_patch_changes_the_fingerprint_until_it_is_undone(target, value, monkeypatch):
    original = of_the_chain()
    with monkeypatch.context() as patch:
        patch.setattr(target, value)
        assert of_the_chain() not in (original, None)
    assert of_the_chain() == original


@pytest.mark.parametrize(
    "target", ["ftrjax.market.bidders.positive_part", "ftrjax._jax.sizes.Sizes.block"]
)
def test_code_that_calls_a_users_function_has_no_fingerprint(target, monkeypatch):
    monkeypatch.setattr(target, lambda *arguments: 0)
    assert of_the_chain() is None


def test_a_librarys_cython_functions_are_told_apart():
    functions = (csgraph.connected_components, csgraph.breadth_first_order)
    assert len({None, *map(fingerprint, functions)}) == 3


def test_a_patch_that_the_function_cannot_reach_changes_nothing(monkeypatch):
    original = of_the_chain()
    monkeypatch.setattr("ftrjax.scenarios.draws.BLOCK", 3)
    assert of_the_chain() == original


def test_the_fingerprint_is_the_same_in_any_process_whatever_is_loaded():
    for module in pkgutil.walk_packages(ftrjax.__path__, "ftrjax."):
        __import__(module.name)
    script = """
import ftrjax
from ftrjax._jax.fingerprint import fingerprint
print(fingerprint(ftrjax.simulate, ftrjax.Study))
"""
    assert of_the_chain() is not None
    assert run_python(script, PYTHONHASHSEED="7").strip() == of_the_chain()
