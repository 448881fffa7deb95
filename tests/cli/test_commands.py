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


def run_python(arguments, folder, package_root=PACKAGE.parent):
    """Run a fresh interpreter in the folder, on the copy of ftrjax that `package_root` holds."""
    environment = os.environ | {"PYTHONPATH": str(package_root)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_a_new_command_takes_one_folder_and_one_line_of_the_list(tmp_path):
    commands = shutil.copytree(PACKAGE, tmp_path / "ftrjax") / "commands"
    (commands / "squares").mkdir()
    for name, source in TOY_FOLDER.items():
        (commands / "squares" / name).write_text(source)
    the_list = commands / "__init__.py"
    the_list.write_text(the_list.read_text().replace("NAMES = (", 'NAMES = (\n    "squares",'))

    def run(words):
        return run_python(["-m", "ftrjax", *words.split()], tmp_path, package_root=tmp_path)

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


def test_help_waits_for_no_large_library(tmp_path):
    script = (
        "import sys\n"
        "from ftrjax.cli.main import app\n"
        "from ftrjax.commands import NAMES\n"
        "for words in [[], *([name] for name in NAMES)]:\n"
        "    app([*words, '--help'], standalone_mode=False)\n"
        "loaded = {'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules)\n"
        "sys.exit(', '.join(loaded) or 0)"
    )
    ran = run_python(["-c", script], tmp_path)
    assert ran.returncode == 0, ran.stderr


@pytest.mark.parametrize("bounds", ["0:3", "capacity=1", "capacity=1:2:3", "capacity=low:high"])
def test_malformed_bounds_are_refused_with_an_example(bounds):
    words = ["calibrate", "eight-bus", "prices.csv", "--fit", "capacity", "--bounds", bounds]
    ran = CliRunner().invoke(app, words, catch_exceptions=False)
    assert ran.exit_code == 2
    assert f"--bounds {bounds}: write it like risk_aversion=0:3." in ran.stderr


def test_clear_and_backtest_run_and_report_without_jax(tmp_path):
    tables = {
        "bids.csv": "source,sink,type,mw,bid\n1,2,option,40,10\n",
        "awards.csv": (
            "source,sink,type,mw,price,class,StartDate,EndDate\n"
            "WEST,CITY,obligation,10,2.5,PeakWD,2026-01-05,2026-01-05\n"
        ),
        "prices.csv": "date,hour_ending,WEST,CITY\n2026-01-05,7,20,26\n2026-01-05,8,24,23\n",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    script = (
        "import sys\n"
        "from ftrjax.cli.main import app\n"
        "for words in [\n"
        "    'clear eight-bus bids.csv --out cleared', 'report cleared',\n"
        "    'backtest awards.csv prices.csv --out paid', 'report paid',\n"
        "]:\n"
        "    assert not app(words.split(), standalone_mode=False), words\n"
        "assert 'jax' not in sys.modules"
    )
    ran = run_python(["-c", script], tmp_path)
    assert ran.returncode == 0, ran.stderr
    assert (tmp_path / "paid" / "report.html").exists()
