"""The reference for the Python API, from its signatures and docstrings."""

import ast
import dataclasses
import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import cellgauge
from cellgauge.evaluation import Evaluation
from cellgauge.forecasting.calendar import Calendar
from cellgauge.inspection import Inspection
from cellgauge.packs import PackLog
from cellgauge.store import Store
from estimators.packs import CellTable, Diagnosis, Event, PackEstimates
from manual.markdown import document, prose, table

RESULTS = (Calendar, CellTable, Diagnosis, Evaluation, Event, Inspection, PackEstimates, PackLog, Store)
"""Types that public functions give, and that nobody needs to import."""
_SECTIONS = {"Args:": "Argument", "Attributes:": "Attribute", "Raises:": "Raises"}
_INTRODUCTION = (
    "Every name that `import cellgauge` gives, and the types of their results. [Python](../python.md) has examples. "
    "Units are s, V, A, °C and Ah; positive current charges. `cellgauge.__version__` is the version."
)


def page() -> str:
    """The text of docs/reference/python.md."""
    public = [getattr(cellgauge, name) for name in cellgauge.__all__]
    groups = {
        "Functions": [each for each in public if not inspect.isclass(each)],
        "Classes": [each for each in public if inspect.isclass(each)],
        "Results": list(RESULTS),
    }
    blocks = ["# Python reference", _INTRODUCTION]
    for title, things in groups.items():
        blocks += [f"## {title}", ", ".join(f"[`{each.__name__}`](#{each.__name__.lower()})" for each in things)]
        for thing in things:
            blocks += [f"### {thing.__name__}", *_described(thing)]
    return document(blocks)


def _described(thing: Any) -> Iterator[str]:
    is_class = inspect.isclass(thing)
    if not is_class or not (thing in RESULTS or issubclass(thing, enum.Enum | Exception | tuple)):
        yield f"```python\n{_signature(f'cellgauge.{thing.__name__}', thing)}\n```"
    yield from _docstring(thing)
    if not is_class:
        return
    if notes := list(_field_notes(thing)):
        yield table(("Attribute", "Meaning"), notes)
    for name in vars(thing):
        member = getattr(thing, name, None)
        member = getattr(member, "fget", None) or getattr(member, "func", member)  # properties, also cached ones
        if not name.startswith("_") and inspect.isroutine(member) and member.__doc__:
            is_property = not inspect.isroutine(getattr(thing, name))
            label = f"{thing.__name__}.{name}"
            yield f"**`{label if is_property else _signature(label, member)}`**"
            yield from _docstring(member)


def _signature(name: str, function: Any) -> str:
    """Without types, which the docstring gives in words."""
    parameters = [
        each.replace(annotation=each.empty, default=_default(each.default))
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    text = name + str(inspect.Signature(parameters)).replace("Ellipsis", "...")
    return textwrap.fill(text, 100, subsequent_indent="    ") if name.startswith("cellgauge.") else text


def _default(value: Any) -> Any:
    is_plain = value is None or value is inspect.Parameter.empty or isinstance(value, str | int | float | tuple)
    return value if is_plain else ...


def _docstring(thing: Any) -> Iterator[str]:
    for paragraph in inspect.cleandoc(thing.__doc__ or "").split("\n\n"):
        title, _, body = paragraph.partition("\n")
        if title in _SECTIONS:
            entries = (entry.partition(": ") for entry in re.split(r"\n(?=\S)", textwrap.dedent(body)))
            yield table((_SECTIONS[title], "Meaning"), ((f"`{name}`", prose(text)) for name, _, text in entries))
        else:
            yield prose(paragraph)


def _field_notes(kind: type) -> Iterator[tuple[str, str]]:
    """The strings that stand under a dataclass's fields, which Python does not keep."""
    if not dataclasses.is_dataclass(kind):
        return
    (definition,) = ast.parse(inspect.getsource(kind)).body
    names = {field.name for field in dataclasses.fields(kind)}
    for statement, following in pairwise(getattr(definition, "body", ())):
        match statement, following:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))) if (
                name in names
            ):
                yield f"`{name}`", prose(text)
