import logging
from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING

import click

from cellgauge.commands.estimation_options import estimation_options
from cellgauge.commands.kafka_options import kafka_options, topic_options
from cellgauge.commands.model_options import Finite

if TYPE_CHECKING:
    from streams.kafka.connection import Connection
    from streams.kafka.provisioning import Provision
    from streams.kafka.topics import Topics
    from streams.runtime.launch import Estimation

_POSITIVE = Finite(0, min_open=True)


@click.command()
@estimation_options
@kafka_options
@topic_options
@click.option("--allow-lost-state", is_flag=True, help="Start though state was deleted; those batteries start afresh.")
@click.option("--max-cells", type=click.IntRange(1), default=250_000, metavar="N", help="Refuse cells beyond these.")
@click.option("--expire-after", type=_POSITIVE, metavar="SECONDS", help="Forget a cell that is silent for this long.")
@click.option(
    "--checkpoint-interval",
    type=_POSITIVE,
    metavar="SECONDS",
    help="Time between commits; a crash repeats this much of the results.  [default: 10; 1 on the embedded broker]",
)
@click.option(
    "--save-interval",
    type=_POSITIVE,
    metavar="SECONDS",
    help="The longest that changed state waits to be saved; a crash redoes that much work.  "
    "[default: 300; with --checkpoint-interval, every checkpoint saves]",
)
@click.option(
    "--session-timeout",
    type=Finite(1, 600),
    default=10,
    metavar="SECONDS",
    help="How long the group waits for a silent worker before others take its cells.",
)
@click.option("--metrics-host", default="127.0.0.1", metavar="HOST", help="Where to serve /metrics, /livez, /readyz.")
@click.option(
    "--metrics-port", type=click.IntRange(0, 65535), default=0, metavar="PORT", help="0 takes a free one, and logs it."
)
@click.option(
    "--metrics-cells", type=click.IntRange(0), default=200, metavar="N", help="The worst N get series of their own."
)
@click.option("--log-format", type=click.Choice(["text", "json"]), default="text", help="Logs go to standard error.")
@click.option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info")
def command(
    connection: "Connection",
    topics: "Topics",
    provision: "Provision",
    estimation: "Callable[[], Estimation]",
    allow_lost_state: bool,
    max_cells: int,
    expire_after: float | None,
    checkpoint_interval: float | None,
    save_interval: float | None,
    session_timeout: float,
    metrics_host: str,
    metrics_port: int,
    metrics_cells: int,
    log_format: str,
    log_level: str,
) -> None:
    """Estimate SoC, SoH and remaining life live, from the samples topic.

    Start more workers with the same options to share the cells between them.
    """
    chosen = estimation()

    from streams.metrics.worker import Metrics
    from streams.runtime import logs
    from streams.runtime.launch import Settings, run_worker

    settings = Settings(
        estimation=chosen,
        provision=provision,
        max_cells=max_cells,
        checkpoint_s=checkpoint_interval,
        save_s=save_interval,
        session_timeout_s=session_timeout,
        expire_after_s=expire_after,
        allow_lost_state=allow_lost_state,
    )
    logs.configure(log_format, log_level)
    with closing(Metrics(metrics_cells)) as metrics:
        port = metrics.serve(metrics_host, metrics_port)
        logging.getLogger(__name__).info("Metrics at http://%s:%d/metrics", metrics_host, port)
        run_worker(connection, topics, settings, metrics)
