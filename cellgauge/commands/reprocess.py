from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from cellgauge.commands.estimation_options import estimation_options
from cellgauge.commands.kafka_options import Time, kafka_options, run_tool, say, topic_options

if TYPE_CHECKING:
    from streams.kafka.connection import Connection
    from streams.kafka.provisioning import Provision
    from streams.kafka.topics import Topics
    from streams.runtime.launch import Estimation


@click.command()
@click.option("--to-prefix", required=True, metavar="PREFIX", help="The pipeline that gets the new results.")
@click.option("--since", type=Time(), help="Begin with the samples that were sent then.  [default: all that are kept]")
@click.option("--copy-only", is_flag=True, help="Only copy the samples, for workers that you start on that prefix.")
@estimation_options
@kafka_options
@topic_options
def command(
    to_prefix: str,
    since: int | None,
    copy_only: bool,
    estimation: "Callable[[], Estimation]",
    connection: "Connection",
    topics: "Topics",
    provision: "Provision",
) -> None:
    """Run history again, with any model, into another prefix.

    It copies the samples there, and answers them as a worker does. The first pipeline is only read. Run it again to go
    on after an interruption, or with the samples that have come since.
    """
    from streams.kafka.topics import Topics
    from streams.operations.reprocessing import copy_history, count_results
    from streams.runtime import logs
    from streams.runtime.launch import Settings, make_stages, run_worker
    from streams.stages.observer import Observer

    target = Topics(to_prefix)
    if settings := None if copy_only else Settings(estimation(), replace(provision, insist=False), until_idle=True):
        make_stages(target, settings)  # a model's faults are named before anything is copied
        before = run_tool(count_results(connection, target, settings.estimation))
    copied = run_tool(copy_history(connection, topics, target, since, provision, say))
    earlier = f", after {copied.earlier:,} of an earlier run" * bool(copied.earlier)
    click.echo(f"Copied {copied.now:,} messages from {topics.samples} to {target.samples}{earlier}.")
    if settings:
        logs.configure()
        if not run_worker(connection, target, settings, Observer()):
            raise click.ClickException("it was stopped before the end; run it again to go on")
        if run_tool(count_results(connection, target, settings.estimation)) == before:
            click.echo(f"There was nothing new to answer, so {target.soc} is as it was.")
            return
        click.echo(f"The new results are in {target.soc}, {target.soh} and the other topics of {target.prefix}.")
