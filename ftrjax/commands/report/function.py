"""`report`: the page of the command that wrote a folder, and of any that added tables to it."""

from os import PathLike
from pathlib import Path

from ftrjax.commands import command_named, names_with_a_report
from ftrjax.errors import InputError
from ftrjax.reporting.html.markup import render
from ftrjax.reporting.html.sections import readings_sections
from ftrjax.results.folder import REPORT_FILE, write_whole
from ftrjax.results.results import open_results


def report(folder: str | PathLike[str]) -> Path:
    """Draw a folder of results as one page of charts that needs no network.

    Args:
        folder: A folder that a command wrote with `out=`.

    Returns:
        The path of `report.html` in that folder.

    Example:
        >>> import ftrjax
        >>> _ = ftrjax.dispatch("eight-bus", out="drawn")
        >>> ftrjax.report("drawn").name
        'report.html'
    """
    results = open_results(folder)
    writer = results.run["command"]
    with_a_report = names_with_a_report()
    if writer not in with_a_report:
        raise InputError(
            f"{folder}: holds the results of `{writer}`, which have no report. "
            f"Name a folder written by one of: {', '.join(with_a_report)}."
        )

    page = command_named(writer).page()
    sections = list(page.sections(results))
    # A later command, such as `sensitivity`, may have put its tables into the same folder.
    for later in results.run.get("added", {}):
        if later in with_a_report:
            sections.extend(command_named(later).page().sections(results))
    sections.extend(readings_sections(results))

    html = render(
        results,
        conclusion=page.conclusion(results),
        headline=page.headline(results),
        notices=page.notices(results),
        sections=sections,
    )
    path = Path(folder) / REPORT_FILE
    write_whole(path, f"{html}\n".encode())
    return path
