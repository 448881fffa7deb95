"""The package as a whole: its layers, its exports and its wheel."""

import ast
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ftrjax

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "ftrjax"
# A layer may import only itself and those after it.
LAYERS = [
    "cli",
    "commands",
    "reporting",
    "scenarios",
    "results",
    "io",
    "rights",
    "study",
    "market",
    "risk",
    "grid",
    "solver",
    "_jax",
    "arrays",
    "status",
    "errors",
]
ENTRY_POINTS = {PACKAGE / "__init__.py", PACKAGE / "__main__.py"}
SOURCES = sorted(set(PACKAGE.rglob("*.py")) - ENTRY_POINTS)


def imports(path):
    """Each name that the file imports, anywhere in it, as the list of its dotted parts."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def layers_that_import(library):
    return {
        layer_of(path) for path in SOURCES if any(parts[0] == library for parts in imports(path))
    }


def test_imports_point_one_way():
    for path in SOURCES:
        layers_above = LAYERS[: LAYERS.index(layer_of(path))]
        for top, *rest in imports(path):
            if top == "ftrjax" and rest:
                assert rest[0] not in layers_above, (path, rest)


def test_libraries_stay_in_their_layers():
    assert layers_that_import("jaxopt") == {"solver"}
    assert layers_that_import("typer") == {"cli"}
    assert not layers_that_import("jax") & {"cli", "reporting", "io"}
    layers_on_arrays = set(LAYERS[LAYERS.index("study") :])
    assert not layers_that_import("pandas") & layers_on_arrays


def test_tests_and_benchmarks_share_only_the_references():
    for folder, others in (
        ("tests", {"benchmarks"}),
        ("benchmarks", {"tests"}),
        ("references", {"tests", "benchmarks"}),
    ):
        for path in (ROOT / folder).rglob("*.py"):
            assert not others & {top for top, *_ in imports(path)}, path


@pytest.mark.parametrize("name", ftrjax.__all__)
def test_a_public_function_explains_every_argument(name):
    export = getattr(ftrjax, name)
    assert export.__doc__
    if not isinstance(export, type):
        assert "Returns:" in export.__doc__ and ">>>" in export.__doc__
        parameters = inspect.signature(export).parameters
        assert [key for key in parameters if f"{key}: " not in export.__doc__] == []


@pytest.mark.slow
def test_type_checkers_see_every_export(tmp_path):
    script = "import ftrjax\n" + "".join(f"reveal_type(ftrjax.{name})\n" for name in ftrjax.__all__)
    (tmp_path / "user.py").write_text(script)
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert printed.count("Revealed type") == len(ftrjax.__all__)
    assert 'is "Any"' not in printed and ": error:" not in printed


@pytest.mark.slow
def test_the_wheel_solves_eight_buses_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    target = tmp_path / "installed"
    shutil.copytree(PACKAGE, source / "ftrjax")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", target, source]
    subprocess.run(pip, check=True)
    shipped = {path.relative_to(target) for path in (target / "ftrjax").rglob("*")}
    kept = [path for path in (source / "ftrjax").rglob("*.*") if "__pycache__" not in path.parts]
    assert {path.relative_to(source) for path in kept} <= shipped
    printed = subprocess.check_output(
        [target / "bin" / "ftrjax", "solve", "eight-bus"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(target), "XLA_FLAGS": ""},
        text=True,
    )
    assert "84.03" in printed
