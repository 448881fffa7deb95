"""A page of the manual as steps to run, each with what the page says that it prints.

A step is a `sh` or `python` block. A page needs no markup to say what a step prints:

- A `text` block is output if the sentence before it has a word such as "prints". It is that of the
  step before, or of `make demo` if the sentence speaks of the demo. It may leave out lines, and
  cells of a line, but what it shows is printed in that order.
- The numbers in a comment behind `print(...)` are printed, in that order.
- In the prose up to the next heading or step, a figure is a number with decimals or with a unit.
  It is a rounding of a printed number, up to its sign, unless the page's own blocks supply it.
  Tables and inline code are not read.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

BLOCK = re.compile(r"^```(?P<language>\w*)\n(?P<body>.*?)^```", re.S | re.M)
HEADING = re.compile(r"^#+ ", re.M)
LINK = re.compile(r"\]\((?!https?:)(?P<file>[^)#]*)#?(?P<anchor>[^)]*)\)")
NOT_PROSE = re.compile(r"`[^`]*`|\]\([^)]*\)|^\|.*$", re.M)
ANNOUNCES_OUTPUT = re.compile(r"\b(print(s|ed)?|output|summary|shows)\b")
NUMBER = r"(?<![\w.])\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
NUMBER_AND_UNIT = re.compile(rf"({NUMBER})(%|\s(?:MWh?\b|\$/MWh|\$/h))?")
PRINT_COMMENT = re.compile(r"^\s*print\(.*\)  # (.*)$", re.M)
VALUE = re.compile(rf"True|False|-?{NUMBER}")


@dataclass
class Step:
    language: str
    code: str
    rest_of_page: str
    figures: list[str] = field(default_factory=list)  # such as "14.93" or "903 $/h"
    outputs: list[str] = field(default_factory=list)


def steps_of(page):
    """The steps in a page's text, in order."""
    steps = []
    supplied = set()  # the numbers in the code so far
    under_same_heading = False
    position = 0
    for block in [*BLOCK.finditer(page), None]:
        prose = page[position : block.start() if block else None]
        section, *later_sections = HEADING.split(prose)
        if under_same_heading:
            steps[-1].figures += _figures(section, supplied)
        if later_sections:
            under_same_heading = False
        if block is None:
            break
        position = block.end()
        sentence = re.split(r"\.\s|\n\n", prose.strip())[-1]
        if block["language"] in ("sh", "python"):
            steps.append(Step(block["language"], block["body"], rest_of_page=page[position:]))
            supplied |= set(re.findall(NUMBER, re.sub("  # .*", "", block["body"])))
            under_same_heading = True
        elif block["language"] == "text" and ANNOUNCES_OUTPUT.search(sentence):
            if "demo" in sentence:
                steps.append(Step("sh", _demo_command(), rest_of_page=page[position:]))
            assert steps, f"No block comes before the output that follows: {sentence}"
            steps[-1].outputs.append(block["body"])
    return steps


def _demo_command():
    makefile = (ROOT / "Makefile").read_text("utf-8")
    return re.search(r"^demo:.*\n\t\S*(ftrjax .*)", makefile, re.M)[1]


def _figures(prose, supplied):
    return [
        " ".join(f"{number}{unit}".split())
        for number, unit in NUMBER_AND_UNIT.findall(NOT_PROSE.sub(" ", prose))
        if ("." in number or unit) and number not in supplied
    ]


def is_printed(figure, printed):
    """Whether the figure is a rounding of some number in the text, up to its sign."""
    quoted = re.match(NUMBER, figure)[0]
    return any(_rounds_to(number, quoted) for number in re.findall(NUMBER, printed))


def _rounds_to(number, quoted):
    if not {"True", "False"}.isdisjoint([number, quoted]):
        return number == quoted
    decimals = len(quoted.partition(".")[2])
    difference = float(number.replace(",", "")) - float(quoted.replace(",", ""))
    return abs(difference) <= 0.5 * 10**-decimals * (1 + 1e-9)


def misquoted(step, printed):
    """What the page says of a step that its `printed` output does not bear out."""
    wrong = [figure for figure in step.figures if not is_printed(figure, printed)]
    values = iter(VALUE.findall(printed))  # each search goes on behind the last match
    for comment in PRINT_COMMENT.findall(step.code):
        for quoted in VALUE.findall(comment):
            if not any(_rounds_to(value, quoted) for value in values):
                wrong.append(quoted)
    for output in step.outputs:
        lines = iter(printed.splitlines())
        for shown in output.splitlines():
            is_rule_or_gap = not shown.strip("-. ")
            if not is_rule_or_gap and not any(_is_excerpt(shown, line) for line in lines):
                wrong.append(shown)
                break
    return wrong


def _is_excerpt(shown, line):
    words = iter(line.split())
    return all(word in words for word in shown.split())


def links_of(page):
    """The file and the anchor, which may be empty, of each of a page's links within the project."""
    prose = BLOCK.sub("", page.read_text("utf-8"))
    return [
        ((page.parent / (link["file"] or page.name)).resolve(), link["anchor"])
        for link in LINK.finditer(prose)
    ]


def anchors_of(page):
    """The anchors that GitHub gives a page's headings. A repeated one gets a number."""
    prose = BLOCK.sub("", page.read_text("utf-8"))
    headings = re.findall(r"^#+ (.*)", prose.lower(), re.M)
    counts = Counter(re.sub(r"[^\w\- ]", "", heading).replace(" ", "-") for heading in headings)
    numbered = {f"{anchor}-{n}" for anchor, count in counts.items() for n in range(1, count)}
    return counts.keys() | numbered
