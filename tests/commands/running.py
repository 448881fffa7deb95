"""Running a command as a user would, and following the remedy that its error suggests."""

import io
import re
import shlex
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

from typer.testing import CliRunner

import ftrjax
from ftrjax.cli.main import app


class Ran(NamedTuple):
    status: int
    printed: str  # with its lines run together
    messages: str
    results: ftrjax.Results | None

    @property
    def summary(self):
        assert self.results is not None, self.messages
        return self.results.run["summary"]

    def remedies(self, option="--column"):
        """Each line's first suggestion of that option, as words for a command."""
        found = (re.search(rf"add ({option} (?:'[^']*'|\S*[^\s.]))", line) for line in self.lines)
        return " ".join(match[1] for match in found if match)

    @property
    def lines(self):
        return self.messages.splitlines()


def run(command):
    with tempfile.TemporaryDirectory() as out:
        words = [*shlex.split(command), "--out", out]
        done = CliRunner().invoke(app, words, catch_exceptions=False)
        results = None
        if done.exit_code == 0:
            stored = ftrjax.open_results(out)
            results = ftrjax.Results({name: stored[name] for name in stored}, stored.run)
    return Ran(done.exit_code, " ".join(done.stdout.split()), done.stderr, results)


def files(**contents):
    """Write files into the current folder. `awards_csv="..."` makes `awards.csv`."""
    for name, content in contents.items():
        path = Path(".".join(name.rsplit("_", 1)))
        path.write_bytes(content if isinstance(content, bytes) else content.encode())


def zipped(**members):
    """The bytes of an archive, with its members named as in `files`."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(".".join(name.rsplit("_", 1)), content)
    return buffer.getvalue()
