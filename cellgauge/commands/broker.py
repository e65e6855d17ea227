import signal
import threading

import click


@click.command()
def command() -> None:
    """Run the embedded broker, for trying things out.

    The first line of output is its HOST:PORT. It lives in memory and keeps 5 MiB of each partition;
    use Apache Kafka for anything that matters.
    """
    from streams.kafka.embedded import embedded_broker

    stopped = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    with embedded_broker() as address:
        click.echo(address)
        # A timed wait, because a signal that lands on one of the broker's threads does not wake this one.
        while not stopped.wait(0.2):
            pass
