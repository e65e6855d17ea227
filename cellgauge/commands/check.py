from typing import TYPE_CHECKING

import click

from cellgauge.commands.kafka_options import kafka_options, run_tool, topic_options

if TYPE_CHECKING:
    from streams.kafka.connection import Connection
    from streams.kafka.provisioning import Provision
    from streams.kafka.topics import Topics

_LABELS = {"fatal": "FAILED", "fault": "FAILED", "warning": "warning"}
_MOST_SHOWN = 12  # problems of one kind; a deleted topic has one for each partition
_INDENT = " " * 21


@click.command()
@kafka_options
@topic_options
def command(connection: "Connection", topics: "Topics", provision: "Provision") -> None:
    """Test the connection, rights, topics and saved state, and say how to mend what is wrong.

    Give it a worker's options and user. It changes nothing, and exits with 1 if a worker would not start, or if
    something is or will be lost.
    """
    from streams.operations.diagnosis import diagnose
    from streams.runtime.logs import printable

    async def show() -> bool:
        failed = False
        async for subject, summary, problems in diagnose(connection, topics, provision):
            if not problems:
                click.echo(f"{'ok':<8} {subject:<11} {summary}")
            for severity, cause, remedy in sorted(problems, key=lambda each: each.severity)[:_MOST_SHOWN]:
                click.echo(f"{_LABELS[severity]:<8} {subject:<11} {printable(cause)}\n{_INDENT}To mend it: {remedy}")
            if len(problems) > _MOST_SHOWN:
                click.echo(f"{_INDENT}There are {len(problems) - _MOST_SHOWN} more.")
            failed |= any(problem.severity != "warning" for problem in problems)
        return failed

    click.get_current_context().exit(int(run_tool(show())))
