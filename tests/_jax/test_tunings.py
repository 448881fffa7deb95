import logging
import platform

import jax
import jaxlib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import ftrjax
from ftrjax._jax import tunings
from ftrjax._jax.compiled import compiled
from ftrjax._jax.fusion import one_kernel
from ftrjax._jax.kinks import positive_part

X = np.arange(3.0)

where_one_kernel_acts = pytest.mark.skipif(
    tunings.why_not_one_kernel() is not None, reason=str(tunings.why_not_one_kernel())
)


def uses_the_private_attribute():
    programs = []

    def doubled(x):
        return one_kernel(lambda: 2 * x)

    def watched(x):
        programs.append(jax.jit(doubled).lower(X).as_text())
        return doubled(x)

    assert compiled(watched, "loops")(X).tolist() == [0, 2, 4]
    return "xla_cpu_small_call" in programs[0]


@where_one_kernel_acts
def test_one_kernel_acts_until_it_is_turned_off(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "ftrjax")
    assert uses_the_private_attribute()
    assert "one kernel" not in caplog.text
    monkeypatch.setenv("FTRJAX_ONE_KERNEL", "off")
    assert not uses_the_private_attribute()
    assert "one kernel: FTRJAX_ONE_KERNEL turns it off" in caplog.text


@pytest.mark.parametrize(
    ("module", "name", "value", "named"),
    [
        (jaxlib, "__version__", "0.10.99", "jaxlib 0.10.99"),
        (platform, "machine", lambda: "riscv64", "on riscv64"),
    ],
)
def test_one_kernel_does_not_act_where_it_is_untested(
    module, name, value, named, monkeypatch, caplog
):
    caplog.set_level(logging.INFO, "ftrjax")
    monkeypatch.delenv("FTRJAX_ONE_KERNEL", raising=False)
    monkeypatch.setattr(module, name, value)
    assert not uses_the_private_attribute()
    assert "not tested" in caplog.text
    assert named in caplog.text


@where_one_kernel_acts
def test_the_switch_is_part_of_the_caches_key(tmp_path, monkeypatch):
    monkeypatch.setenv("FTRJAX_CACHE", str(tmp_path))
    monkeypatch.setattr("ftrjax._jax.compiled._SHARED", {})
    compiled(positive_part, "loops")(X)
    monkeypatch.setenv("FTRJAX_ONE_KERNEL", "off")
    compiled(positive_part, "loops")(X)
    assert len(list(tmp_path.iterdir())) == 2


def test_an_option_that_the_compiler_refuses_is_dropped_and_logged(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "ftrjax")
    monkeypatch.setitem(tunings.TUNINGS["solver"], "xla_cpu_no_such_thing", True)
    assert compiled(lambda x: x + 1)(X).tolist() == [1, 2, 3]
    (message,) = [text for text in caplog.messages if "xla_cpu_no_such_thing" in text]
    assert message.startswith("dropped the compiler option")
    assert "No such compile option" in message


@pytest.mark.slow
@where_one_kernel_acts
@pytest.mark.parametrize("case", ["eight-bus", "pglib:case118_ieee__api"])
def test_results_are_the_same_without_one_kernel(case, monkeypatch):
    usual = ftrjax.solve(case, scenarios=40)
    monkeypatch.setenv("FTRJAX_ONE_KERNEL", "off")
    plain = ftrjax.solve(case, scenarios=40)
    for name in usual.tables:
        assert_frame_equal(plain[name], usual[name], rtol=1e-7, atol=1e-7)
