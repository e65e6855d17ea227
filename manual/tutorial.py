"""The tutorial as steps for the tests to run, and as a notebook."""

import json
import re
from typing import Any, NamedTuple

from manual import ROOT

_CODE = re.compile(r"^```(sh|python)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)
_PRELUDE = "# Generated from tutorial.md by `python -m manual`.\n%matplotlib inline"


class Step(NamedTuple):
    """`kind` is "markdown", "sh" or "python"."""

    kind: str
    text: str


def steps() -> list[Step]:
    """The page's prose and code, in order."""
    first, *rest = _CODE.split((ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8"))
    found = [Step("markdown", first)]
    for kind, code, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        found += [Step(kind, code), Step("markdown", after)]
    return [Step(kind, text.strip()) for kind, text in found if text.strip()]


def notebook() -> str:
    """The text of docs/tutorial.ipynb, which stores no outputs."""
    title, *rest = steps()
    cells = [_cell(number, step) for number, step in enumerate([title, Step("python", _PRELUDE), *rest])]
    metadata = {"kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}}
    whole = {"cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


def _cell(number: int, step: Step) -> dict[str, Any]:
    lines = [f"!{line}" if step.kind == "sh" else line for line in step.text.splitlines(keepends=True)]
    cell = {"cell_type": "markdown", "id": f"step-{number}", "metadata": {}, "source": lines}
    return cell if step.kind == "markdown" else cell | {"cell_type": "code", "execution_count": None, "outputs": []}
