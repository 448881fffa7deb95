"""Write reference/api.md from the docstrings of all that `ftrjax` exports.

Run `make api` after changing one of them. A test fails while the page is out of date.
"""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import ftrjax
from ftrjax.commands import NAMES as COMMAND_NAMES

PAGE = Path(__file__).parent / "reference" / "api.md"
INTRODUCTION = """\
# API reference

This page has all that `ftrjax` exports. [From Python](../guides/python.md) shows how the parts fit
together. `make api` writes the page from the docstrings, so make any change there.
"""

SECTION_TITLE = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.M)
FIRST_COLUMN = {"Args": "argument", "Attributes": "attribute", "Raises": "raises"}
ENTRY_START = re.compile(r"^(?=\S)", re.M)  # an entry's further lines are indented


def api_page() -> str:
    groups = _groups()
    parts = [INTRODUCTION.strip()]
    for title, names in groups.items():
        links = ", ".join(f"[`{name}`](#{name.lower()}{_suffix(name)})" for name in names)
        parts.append(f"**{title}:** {links}")
    for title, names in groups.items():
        parts.append(f"## {title}")
        parts += [_entry(name) for name in names]
    return "\n\n".join(parts) + "\n"


def _groups() -> dict[str, list[str]]:
    others = sorted(set(ftrjax.__all__) - set(COMMAND_NAMES))
    classes = [name for name in others if inspect.isclass(getattr(ftrjax, name))]
    return {
        "Commands": list(COMMAND_NAMES),
        "Other functions": [name for name in others if name not in classes],
        "Classes": classes,
    }


def _suffix(name: str) -> str:
    """Anchors have no letter case, so that of `Dispatch` is numbered after that of `dispatch`."""
    return "-1" if name != name.lower() and name.lower() in ftrjax.__all__ else ""


def _entry(name: str) -> str:
    exported = getattr(ftrjax, name)
    if inspect.isclass(exported):
        parts = [_markdown(exported), *_members(exported)]
    else:
        parts = [f"`{name}{_signature(exported)}`", _markdown(exported)]
    return "\n\n".join([f"### `{name}`", *parts])


def _members(cls: type) -> list[str]:
    """A paragraph for each public method or property that has a docstring."""
    paragraphs = []
    for name, member in vars(cls).items():
        if name.startswith("_") or not member.__doc__:
            continue
        if inspect.isfunction(member):
            paragraphs.append(f"**`.{name}{_signature(member)}`** {_markdown(member)}")
        elif isinstance(member, property):
            paragraphs.append(f"**`.{name}`** {_markdown(member)}")
    return paragraphs


def _signature(function: Any) -> str:
    """The arguments and their defaults. The docstring says more than the annotations would."""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def _markdown(documented: Any) -> str:
    """A docstring in Google's style, as Markdown."""
    description, *sections = SECTION_TITLE.split(inspect.cleandoc(documented.__doc__))
    parts = [description.strip()]
    for title, indented in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title in FIRST_COLUMN:
            parts.append(_table(FIRST_COLUMN[title], body))
        elif title == "Example":
            parts.append(_example(body))
        else:
            parts.append(f"**{title}:** {body}")
    return "\n\n".join(parts)


def _table(first_column: str, body: str) -> str:
    rows = [f"| {first_column} | meaning |", "|---|---|"]
    for entry in filter(None, ENTRY_START.split(body)):
        name, meaning = " ".join(entry.split()).replace("|", r"\|").split(": ", maxsplit=1)
        rows.append(f"| `{name}` | {meaning} |")
    return "\n".join(rows)


def _example(body: str) -> str:
    explanation, prompt, session = body.partition(">>>")
    return f"{explanation}```pycon\n{prompt}{session}\n```"


if __name__ == "__main__":
    PAGE.write_text(api_page(), encoding="utf-8")
