"""The examples and the manual's blocks run, and print the figures that the manual quotes.

`manual_pages.py` says how a page's figures are found.
"""

import contextlib
import doctest
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import ftrjax
from ftrjax.cli.main import main
from tests.manual_pages import PAGES, ROOT, anchors_of, is_printed, links_of, misquoted, steps_of

HEREDOC = re.compile(r"^cat > (\S+) <<END\n(.*?)^END\n", re.S | re.M)
STEPS = {page.relative_to(ROOT).as_posix(): steps_of(page.read_text("utf-8")) for page in PAGES}

# Figures in the prose behind a block that are not its results.
NOT_RESULTS = {
    "0.1%",  # the regret that is certified, as a share of stake
    "1%",  # the step within which a calibration looks for jumps
    "2%",  # the width of a calibration's loss
    "2 MW",  # the excess demand in the example of a forecast
}
# Figures that stay checked however the pages are worded, by some of the code that prints them.
KEY_FIGURES = {
    "ftrjax settle wind.toml": "900 903 98%",
    "ftrjax forward wind.toml": "15.05 0.51 0.62 14.93",
    "ftrjax backtest awards.csv prices.csv --out paid": "16",
    "ftrjax.equilibrium(forecast)": "58 42",
    "ftrjax paper": "84.03 12.805 1.1324 105.49 23.41 0.11% 0.57% 5.9% 51% 58%",
}


def run_command(line, monkeypatch):
    """In this process, so that pages share their compiled code."""
    command, _, target = line.partition(" > ")
    words = shlex.split(command, comments=True)
    assert words[0] == "ftrjax", f"not a command that a test can run: {line}"
    monkeypatch.setattr(sys, "argv", words)
    with contextlib.ExitStack() as stack:
        if target:
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(target, "w"))))
        with pytest.raises(SystemExit) as stopped:
            main()
    assert not stopped.value.code, line


def run_step(step, page, variables, monkeypatch):
    if step.language == "python":
        with pd.option_context("display.max_columns", None):  # whatever the terminal's width
            exec(compile(step.code, page, "exec"), variables)
        return
    for name, text in HEREDOC.findall(step.code):
        Path(name).write_text(text)
    for line in HEREDOC.sub("", step.code).replace("\\\n", " ").splitlines():
        run_command(line, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, steps in STEPS.items() if steps])
def test_the_blocks_of_a_page_run_and_print_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    has_printed = False
    for step in STEPS[page]:
        run_step(step, page, variables, monkeypatch)
        printed = capsys.readouterr().out
        has_printed |= bool(printed)
        wrong = [figure for figure in misquoted(step, printed) if figure not in NOT_RESULTS]
        for code, figures in KEY_FIGURES.items():
            if code in step.code:
                wrong += [figure for figure in figures.split() if not is_printed(figure, printed)]
        assert not wrong, f"{page} quotes {wrong}, but\n{step.code}\nprints\n{printed}"
    assert has_printed or any(tmp_path.iterdir())


@pytest.mark.parametrize("code", KEY_FIGURES)
def test_the_manual_quotes_the_key_figures_behind_their_block(code):
    figures = set(KEY_FIGURES[code].split())
    blocks = [step for steps in STEPS.values() for step in steps if code in step.code]
    quoted = [set(re.findall(r"\d+(?:\.\d+)?%?", step.rest_of_page)) for step in blocks]
    assert any(figures <= numbers for numbers in quoted)


def test_the_output_that_the_readme_shows_is_checked():
    assert any(step.outputs for step in STEPS["README.md"])


SAMPLE_PAGE = """
```python
print(price(2.5), slope)  # 14.93 and -1, in $/MWh
```

At 2.5 it pays 1,903 $/h, as in section 4. It prints:

```text
path  price
----  -----
...
L1    14.93
```

## Elsewhere it is 7.77
"""


@pytest.mark.parametrize(
    ("printed", "wrong"),
    [
        ("14.9312 -1. 1902.6\npath price\n-- --\nL2 3\nL1 14.93", []),
        ("14.9312 -1. 1902.4\npath price\nL1 14.93", ["1,903 $/h"]),
        ("14.9312 1. 1903\npath price\nL1 14.93", ["-1"]),
        ("14.9312 -1. 1903\npath price\nL1 14.931", ["L1    14.93"]),
        ("14.9312 -1. 1903\nL1 14.93\npath price", ["L1    14.93"]),
    ],
    ids=["right", "prose", "comment", "output", "order"],
)
def test_a_misquoted_figure_is_found(printed, wrong):
    (step,) = steps_of(SAMPLE_PAGE)
    assert misquoted(step, printed) == wrong


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda s: s.name)
def test_an_example_runs(script, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    if "ftrjax.calibrate(" in script.read_text():
        request.getfixturevalue("optimised")
    if "distributed" in script.read_text():  # its workers import the script afresh
        pytest.importorskip("distributed")
        printed = subprocess.check_output([sys.executable, script], text=True)
    else:
        runpy.run_path(str(script), run_name="__main__")
        printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in ftrjax.__all__ if ">>>" in getattr(ftrjax, name).__doc__]
)
def test_a_docstrings_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(ftrjax, name).__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=list(STEPS))
def test_links_lead_to_files_and_headings(page):
    for target, anchor in links_of(page):
        assert target.exists()
        assert not anchor or anchor in anchors_of(target), f"{target.name} has no #{anchor}"


def test_the_readme_links_to_every_page():
    readme, *others = PAGES
    linked = {target for target, _ in links_of(readme)}
    assert [page for page in others if page.resolve() not in linked] == []


def test_the_api_reference_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs" / "write_api.py"))
    assert script["PAGE"].read_text("utf-8") == script["api_page"](), "run `make api`"
