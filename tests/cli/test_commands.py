"""The list of commands, their declarations, and what it takes to add one."""

import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ftrjax
from ftrjax.cli.main import app
from ftrjax.commands import NAMES, command_named

PACKAGE = Path(ftrjax.__file__).parent

TOY_FOLDER = {
    "__init__.py": """
from ftrjax.commands import options
from ftrjax.commands.declaration import Command, Option

UP_TO = Option(flag="--up-to", metavar="N", type=int, default=3, help="The last number.")

COMMAND = Command(
    name="squares",
    help="Square the first few numbers.",
    parameters=(UP_TO, *options.OUTPUT),
    succeeded=lambda run: run["summary"]["total"] > 0,
    has_report=True,
)
""",
    "function.py": """
import pandas as pd

from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer


def squares(*, up_to=3, out=None, format="parquet", force=False):
    table = pd.DataFrame({"square": [number**2 for number in range(up_to + 1)]})
    run = describe_run("squares", {}, {}, summary={"total": int(table.square.sum())})
    with Writer(run, ["squares"], out=out, format=format, force=force) as writer:
        return writer.write(Results({"squares": table}, run))
""",
    "summary.py": """
from ftrjax.reporting.text.terminal import say


def print_summary(results):
    say(f"The squares add up to {results.run['summary']['total']}.")
""",
    "page.py": """
from ftrjax.reporting.html.page import Page, Section
from ftrjax.reporting.table import Table


def _headline(results):
    return {"Total": str(results.run["summary"]["total"])}


def _sections(results):
    table = Table.from_columns({"square": results.squares.square})
    yield Section(title="All the squares", caption="In order.", table=table)


PAGE = Page(headline=_headline, sections=_sections)
""",
}


def test_a_new_command_takes_one_folder_and_one_line_of_the_list(tmp_path):
    commands = shutil.copytree(PACKAGE, tmp_path / "ftrjax") / "commands"
    (commands / "squares").mkdir()
    for name, source in TOY_FOLDER.items():
        (commands / "squares" / name).write_text(source)
    the_list = commands / "__init__.py"
    the_list.write_text(the_list.read_text().replace("NAMES = (", 'NAMES = (\n    "squares",'))

    def run(words):
        return subprocess.run(
            [sys.executable, "-m", "ftrjax", *words.split()],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(tmp_path)},
            capture_output=True,
            text=True,
        )

    assert "Square the first few numbers." in run("--help").stdout
    assert run("squares --up-to 0").returncode == 1

    ran = run("squares --up-to 4 --out kept --format csv")
    assert ran.returncode == 0, ran.stderr
    assert ran.stdout.splitlines() == [
        "The squares add up to 30.",
        "",
        "Wrote squares to kept as csv.",
        "For a page of charts: ftrjax report kept",
    ]

    assert run("report kept").returncode == 0
    page = (tmp_path / "kept" / "report.html").read_text("utf-8")
    assert "<dt>Total</dt><dd>30</dd>" in page
    assert "<h2>All the squares</h2>" in page and ">16</td>" in page


def test_every_folder_is_on_the_list():
    folders = [path.parent.name for path in (PACKAGE / "commands").glob("*/__init__.py")]
    assert sorted(folders) == sorted(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_declaration_agrees_with_its_folder(name):
    command = command_named(name)
    folder = PACKAGE / "commands" / name
    assert command.name == name
    assert (folder / "summary.py").exists()
    assert command.has_report == (folder / "page.py").exists()

    keywords = {declared.keyword: None for declared in command.parameters}
    keywords.pop("no_cache", None)
    if command.prepare:
        keywords = command.prepare(keywords)
    accepted = inspect.signature(getattr(ftrjax, name)).parameters
    assert set(keywords) <= set(accepted)
    assert (command.progress_unit is not None) == ("progress" in accepted)


def test_help_waits_for_no_large_library():
    script = (
        "import sys\n"
        "from ftrjax.cli.main import app\n"
        "from ftrjax.commands import NAMES\n"
        "for words in [[], *([name] for name in NAMES)]:\n"
        "    app([*words, '--help'], standalone_mode=False)\n"
        "loaded = {'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules)\n"
        "sys.exit(', '.join(loaded) or 0)"
    )
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr


@pytest.mark.parametrize("bounds", ["0:3", "capacity=1", "capacity=1:2:3", "capacity=low:high"])
def test_malformed_bounds_are_refused_with_an_example(bounds):
    words = ["calibrate", "eight-bus", "prices.csv", "--fit", "capacity", "--bounds", bounds]
    ran = CliRunner().invoke(app, words, catch_exceptions=False)
    assert ran.exit_code == 2
    assert f"--bounds {bounds}: write it like risk_aversion=0:3." in ran.stderr
