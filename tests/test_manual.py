"""The examples, and every `sh` and `python` block of the manual, each page in an empty folder."""

import contextlib
import doctest
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import ftrjax
from ftrjax.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.S | re.M)
HEREDOC = re.compile(r"^cat > (\S+) <<END\n(.*?)^END\n", re.S | re.M)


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


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, block in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        else:
            for name, text in HEREDOC.findall(block):
                Path(name).write_text(text)
            for line in HEREDOC.sub("", block).replace("\\\n", " ").splitlines():
                run_command(line, monkeypatch)
    assert capsys.readouterr().out or any(tmp_path.iterdir())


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
