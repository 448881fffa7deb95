"""The command `report`: a folder of results as one HTML page."""

from pathlib import Path

from ftrjax.commands.declaration import Argument, Command, Keywords


def _dir_as_folder(keywords: Keywords) -> Keywords:
    """The help calls the argument DIR, as `--out` does, and the function calls it `folder`."""
    return {"folder": keywords["dir"]}


COMMAND = Command(
    name="report",
    help="Write DIR/report.html: one page of charts that needs no network.",
    parameters=(
        Argument(keyword="dir", type=Path, help="A folder that a command wrote with --out."),
    ),
    prepare=_dir_as_folder,
    returns_results=False,
)
