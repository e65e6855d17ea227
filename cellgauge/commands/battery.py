from collections.abc import Callable
from contextlib import closing
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from cellgauge.commands.kafka_options import Time, optional_kafka_options, run_tool
from cellgauge.commands.model_options import CAPACITY, SERIES, Finite, initial_soh_option
from cellgauge.commands.store_options import STORE_HELP, say_all
from estimators.registry import CHEMISTRIES

if TYPE_CHECKING:
    from streams.kafka.connection import Connection
    from streams.kafka.topics import Topics

Messages = list[dict[str, Any]]
_POSITIVE = Finite(0, min_open=True)
_DESCRIBING = (
    click.option("--type", metavar="NAME", help="Its type. Batteries of one type share a model."),
    click.option("--chemistry", type=click.Choice(CHEMISTRIES, case_sensitive=False), help="For its generic model."),
    click.option("--capacity", "capacity_ah", type=CAPACITY, metavar="AH", help="Its rated capacity."),
    click.option("--series", "cells_in_series", type=SERIES, metavar="N", help="Its cells in series."),
    initial_soh_option,
    click.option("--in-service", type=click.DateTime(["%Y-%m-%d"]), metavar="DATE", help="When it was first used."),
    click.option("--warranty-soh", type=Finite(0, 1, min_open=True), help="The SoH that its warranty promises."),
    click.option("--warranty-years", type=_POSITIVE, metavar="N", help="For so many years from --in-service."),
    click.option("--warranty-cycles", type=_POSITIVE, metavar="N", help="Or for so many equivalent cycles."),
)
_TIMING = (
    click.option("--date", type=Time(), help="When, as 2026-03-01T12:00 in UTC.  [default: after its newest sample]"),
    click.option("--time-s", type=Finite(-1e10, 1e10), metavar="S", help="Or when on the clock of logs without dates."),
)


@click.group("battery")
def command() -> None:
    """Record what you know of a battery, in a store or for the workers on Kafka."""


def _event(name: str, *options: Any) -> Callable[[Callable[..., Messages]], click.Command]:
    """Make a command of a function that turns its options into messages."""

    def decorate(messages_of: Callable[..., Messages]) -> click.Command:
        @wraps(messages_of)
        def run(
            cell_id: str, store: str | None, connection: "Connection | None", topics: "Topics", **given: Any
        ) -> None:
            if (store is None) == (connection is None):
                raise click.UsageError("give either --store or --broker")
            is_date = (date_ms := given.pop("date", None)) is not None
            if is_date and given["time_s"] is not None:
                raise click.UsageError("give either --date or --time-s, not both")
            given |= {"time_s": date_ms / 1000} if is_date else {}
            messages = messages_of(**{name: value for name, value in given.items() if value is not None})
            _deliver([{"cell_id": cell_id} | each for each in messages], store, connection, topics, is_date)

        built = optional_kafka_options(run)
        for option in reversed(
            (click.argument("cell_id", metavar="ID"), click.option("--store", metavar="S", help=STORE_HELP), *options)
        ):
            built = option(built)
        return command.command(name)(built)

    return decorate


def _description(**given: Any) -> dict[str, Any]:
    return {"event": "describe"} | given | ({"in_service": given["in_service"].date()} if "in_service" in given else {})


@_event("describe", *_DESCRIBING)
def describe(**given: Any) -> Messages:
    """Say what a battery is. What you leave out stays as it was, and a store estimates its past again."""
    if not given:
        raise click.UsageError("give at least one option that describes the battery")
    return [_description(**given)]


@_event(
    "test",
    click.option(
        "--capacity", "--capacity-ah", "capacity_ah", required=True, type=CAPACITY, metavar="AH", help="What it held."
    ),
    *_TIMING,
)
def test(**given: Any) -> Messages:
    """Record a measured capacity. It sets the battery's SoH, and `fit --store` learns from it."""
    return [{"event": "capacity_test"} | given]


@_event(
    "replace-cell",
    click.option("--cell", required=True, type=SERIES, metavar="N", help="Its number, from 1."),
    *_TIMING,
)
def replace_cell(**given: Any) -> Messages:
    """Record that a cell was replaced. Its findings end, and the new cell is learned afresh."""
    return [{"event": "cell_replaced"} | given]


@_event("reset", *_TIMING, *_DESCRIBING)
def reset(time_s: float | None = None, **given: Any) -> Messages:
    """Record that another battery has this id now. It is of the same type, unless you describe it."""
    return [{"event": "reset", "time_s": time_s}, *([_description(**given)] if given else [])]


@_event("retire", *_TIMING)
def retire(**given: Any) -> Messages:
    """Take a battery out of service. A store keeps its record, and ranks it last; workers drop its state."""
    return [{"event": "retire"} | given]


@_event("forget")
def forget() -> Messages:
    """Delete all that is known of a battery. Its log files stay, and so do its messages until Kafka deletes them."""
    return [{"event": "forget"}]


def _deliver(
    messages: Messages, store: str | None, connection: "Connection | None", topics: "Topics", is_date: bool
) -> None:
    import msgspec

    from streams.messages.decoding import id_problem
    from streams.messages.events import Event
    from streams.runtime.logs import printable

    if problem := id_problem(cell_id := messages[0]["cell_id"]):
        raise click.UsageError(f"a battery's id {problem}")
    try:
        events = msgspec.convert(messages, list[Event])
    except msgspec.ValidationError as error:
        raise click.UsageError(str(error)) from None
    if connection:
        from streams.operations.events import send_events

        run_tool(send_events(connection, topics, events))
        click.echo(
            printable(f"{cell_id}: sent to {topics.samples}; if the workers refuse it, {topics.rejected} says why")
        )
        return

    from cellgauge.store.database import Database
    from cellgauge.store.events import record_event

    with closing(Database(store or "", create=messages[0]["event"] == "describe")) as database:
        for event in events:
            say_all(record_event(database, event, is_date))
    click.echo(printable(f"{cell_id}: {'deleted' if messages[0]['event'] == 'forget' else 'recorded'}"))
