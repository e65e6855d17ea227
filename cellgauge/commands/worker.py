import logging
import re
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.kafka_options import kafka_options
from cellgauge.commands.model_options import (
    SERIES,
    Finite,
    Starter,
    chosen_model,
    end_of_life_option,
    estimator_option,
    starter_options,
)
from estimators.registry import REGISTRY

if TYPE_CHECKING:
    from estimators.model import Model
    from streams.kafka.connection import Connection
    from streams.kafka.topics import Topics

_POSITIVE = Finite(0, min_open=True)


@click.command()
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="[NAME=]DIR",
    help="A fitted model, named after its folder unless NAME is given. Repeat it for a mixed fleet; "
    "the first serves the cells that name none.",
)
@starter_options
@click.option("--series", type=SERIES, metavar="N", help="Cells in series, for messages that do not say.")
@estimator_option
@click.option(
    "--also", type=click.Choice(list(REGISTRY)), multiple=True, metavar="NAME", help="Publish this estimator beside it."
)
@end_of_life_option
@kafka_options
@click.option("--partitions", type=click.IntRange(1), default=12, metavar="N", help="For the topics that it creates.")
@click.option(
    "--replication", type=click.IntRange(1), metavar="N", help="For those too.  [default: 3, or all brokers if fewer]"
)
@click.option("--max-cells", type=click.IntRange(1), default=250_000, metavar="N", help="Refuse cells beyond these.")
@click.option("--expire-after", type=_POSITIVE, metavar="SECONDS", help="Forget a cell that is silent for this long.")
@click.option(
    "--checkpoint-interval",
    type=_POSITIVE,
    metavar="SECONDS",
    help="Time between saves of state; a crash repeats this much work.  [default: 10; 1 on the embedded broker]",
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
    models: tuple[str, ...],
    starter: Starter | None,
    capacity: float | None,
    series: int | None,
    estimator: str,
    also: tuple[str, ...],
    end_of_life: float,
    partitions: int,
    replication: int | None,
    max_cells: int,
    expire_after: float | None,
    checkpoint_interval: float | None,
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
    loaded = _load(models, starter, capacity)

    from streams.metrics.worker import Metrics
    from streams.runtime import logs
    from streams.runtime.launch import Settings, run_worker

    settings = Settings(
        models=loaded,
        estimators=list(dict.fromkeys((estimator, *also))),
        end_of_life=end_of_life,
        partitions=partitions,
        replication=replication,
        max_cells=max_cells,
        checkpoint_s=checkpoint_interval,
        session_timeout_s=session_timeout,
        expire_after_s=expire_after,
        cells_in_series=series,
    )
    logs.configure(log_format, log_level)
    with closing(Metrics(metrics_cells)) as metrics:
        port = metrics.serve(metrics_host, metrics_port)
        logging.getLogger(__name__).info("Metrics at http://%s:%d/metrics", metrics_host, port)
        run_worker(connection, topics, settings, metrics)


def _load(models: tuple[str, ...], starter: Starter | None, capacity_ah: float | None) -> "dict[str, Model]":
    if not models:
        return {starter.name if starter else "": chosen_model(None, starter, capacity_ah)}

    from streams.messages.types import MAX_ID_LENGTH

    loaded = {}
    for option in models:
        named = None if Path(option).exists() else re.fullmatch(r"([^=/\\]+)=(.+)", option)
        folder = Path(named[2] if named else option).expanduser()
        name = named[1] if named else folder.absolute().name or "default"
        if name in loaded or len(name) > MAX_ID_LENGTH:
            raise click.UsageError(
                f"each model needs a name of its own, of at most {MAX_ID_LENGTH} characters, "
                f"which {name!r} is not; use --model NAME=DIR"
            )
        loaded[name] = chosen_model(folder, starter, capacity_ah)
    return loaded
