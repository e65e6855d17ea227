"""The reference for the command line, from the commands' own help."""

import inspect
from collections.abc import Callable, Iterator

import click

from cellgauge.cli import cli
from cellgauge.commands.kafka_options import kafka_options, topic_options
from cellgauge.commands.log_options import log_options
from manual.markdown import document, prose, table

SHARED: dict[str, Callable[..., Callable[..., None]]] = {
    "Log options": log_options,
    "Kafka options": kafka_options,
    "Topic options": topic_options,
}
"""Sets of options that many commands take, and that are listed once."""
_HEADER = ("Option", "Meaning")


def page() -> str:
    """The text of docs/reference/commands.md."""
    root = click.Context(cli, info_name="cellgauge", **cli.context_settings)
    shared = {
        title: _rows(click.Context(click.command("any")(add(lambda: None)), root)) for title, add in SHARED.items()
    }
    contexts = list(_commands(root))
    blocks = ["# Command line", *_paragraphs(cli)]
    blocks.append(table(("Command", "Does"), map(_entry, contexts)))
    for context in contexts:
        usage = " ".join([context.command_path, *context.command.collect_usage_pieces(context)])
        rows = _rows(context)
        sets = [title for title, own in shared.items() if set(own) <= set(rows)]
        rows = [row for row in rows if not any(row in shared[title] for title in sets)]
        links = ", ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in sets)
        blocks += [f"## {_name(context)}", f"```text\n{usage}\n```", *_paragraphs(context.command)]
        blocks += [table(_HEADER, rows) if rows else "", f"It also takes the {links}." if sets else ""]
    for title, rows in shared.items():
        blocks += [f"## {title}", table(_HEADER, rows)]
    return document(blocks)


def _commands(parent: click.Context) -> Iterator[click.Context]:
    """Each command that does something, also within groups."""
    if not isinstance(group := parent.command, click.Group):
        yield parent
        return
    for name in group.list_commands(parent):
        if (command := group.get_command(parent, name)) and not command.hidden:
            yield from _commands(click.Context(command, parent, name))


def _name(context: click.Context) -> str:
    return context.command_path.removeprefix("cellgauge ")


def _entry(context: click.Context) -> tuple[str, str]:
    return f"[`{_name(context)}`](#{_name(context).replace(' ', '-')})", _paragraphs(context.command)[0]


def _paragraphs(command: click.Command) -> list[str]:
    """In click's help, a paragraph that begins with a backspace keeps its lines."""
    return [
        f"```text{each[1:]}\n```" if each.startswith("\b") else prose(each)
        for each in inspect.cleandoc(command.help or "").split("\n\n")
    ]


def _rows(context: click.Context) -> list[tuple[str, str]]:
    records = (option.get_help_record(context) for option in context.command.params if isinstance(option, click.Option))
    return [(f"`{usage.replace('|', ', ')}`", prose(text)) for usage, text in filter(None, records)]
