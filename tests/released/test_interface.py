"""Code, command lines and study files that worked with the last release still do."""

import inspect
import json

import jax
import numpy as np
import pytest

import ftrjax
from tests.released import interface
from tests.released.cases import FOLDER


def released(name):
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


PYTHON = released("python")
COMMANDS = released("commands")


@pytest.mark.parametrize("name", PYTHON)
def test_a_public_name_is_used_as_before(name):
    old = PYTHON[name]
    new = interface.describe_name(name)
    assert new.keys() == old.keys()
    assert interface.signature_breaks(old.get("parameters", []), new.get("parameters", [])) == []
    assert old.get("members", {}).items() <= new.get("members", {}).items()
    for part in ("bases", "attributes", "methods"):
        assert set(old.get(part, [])) <= set(new.get(part, [])), part
    for method, signature in old.get("methods", {}).items():
        assert interface.signature_breaks(signature, new["methods"][method]) == [], method


def test_the_released_names_are_still_listed_as_public():
    assert set(PYTHON) <= set(interface.public_names())


def test_nash_needs_only_the_two_arguments_that_it_first_had():
    current = interface.describe_name("ftrjax.market.search.nash")["parameters"]
    assert interface.signature_breaks(["types", "capacity_mw"], current) == []


def test_the_documented_attributes_of_a_grid_can_be_replaced():
    grid = ftrjax.load_study("eight-bus").grid
    assert grid.load.shape == (8,)
    assert grid.flow_min.shape == grid.flow_max.shape == (11,)
    assert grid.linear_cost.shape == grid.quadratic_cost.shape == grid.segment_unit.shape
    np.testing.assert_array_equal(grid._replace(flow_max=np.ones(11)).flow_max, 1)


def test_cleared_books_have_their_released_fields():
    limits = ftrjax.load_feasibility_test("eight-bus")
    rights = ftrjax.Rights(source=np.array([0]), sink=np.array([1]), is_option=False, mw=20.0)
    book = ftrjax.Book(rights=rights, bid=np.array([60.0]))
    cleared = jax.eval_shape(lambda: ftrjax.clear_books(limits, book))
    fields = "status award_mw price line direction outage flow_mw limit_mw shadow_price"
    assert f"{' '.join(cleared._fields)} ".startswith(f"{fields} ")


@pytest.fixture(scope="module")
def commands():
    return interface.describe_commands()


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_takes_its_released_arguments_and_options(name, commands):
    old = COMMANDS[name]
    new = commands[name]
    by_position = [dict(enumerate(command["arguments"])) for command in (old, new)]
    assert interface.setting_breaks(*by_position) == []
    assert interface.setting_breaks(old["options"], new["options"]) == []


def test_a_study_file_takes_its_released_keys():
    assert interface.setting_breaks(released("study_keys"), interface.describe_study_keys()) == []


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a=0, b=1, e=4, *, c=2, f=5, d=3, **more: 0, None),
        (lambda a, *, c=2, d=3: 0, "b is gone"),
        (lambda x, b=1, *, c=2, d=3: 0, "a is gone"),
        (lambda a, e=4, b=1, *, c=2, d=3: 0, "b was at position 1"),
        (lambda a, b=1, *, d=3, c=2: 0, "the order"),
        (lambda a, *, b=1, c=2, d=3: 0, "is keyword only"),
        (lambda a, /, b=1, *, c=2, d=3: 0, "is positional only"),
        (lambda a, b=9, *, c=2, d=3: 0, "b had the default 1"),
        (lambda a, b, *, c=2, d=3: 0, "b had the default 1"),
        (lambda a, b=1, *, c=2, d=3, e: 0, "e is new"),
    ],
)
def test_only_additions_to_a_signature_pass(changed, fault):
    current = interface.describe_signature(changed)
    breaks = interface.signature_breaks(["a", "b=1", "*", "c=2", "d=3"], current)
    if fault is None:
        assert breaks == [], inspect.signature(changed)
    else:
        assert fault in breaks[0]


def test_only_additions_to_the_settings_pass():
    method = {"default": "nash", "choices": ["nash", "joint"]}

    def breaks(**current):
        return interface.setting_breaks({"method": method}, current)

    assert breaks(method=method | {"choices": ["nash", "joint", "new"]}, seed={}) == []
    assert breaks(how=method) == ["method is gone"]
    assert breaks(method=method | {"choices": ["nash"]}) == ["method no longer takes joint"]
    assert "had the default nash" in breaks(method=method | {"default": "joint"})[0]
    assert breaks(method=method, seed={"required": True}) == ["seed has become required"]
