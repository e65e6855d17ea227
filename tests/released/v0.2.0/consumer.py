"""Print each SoC once with a plain Kafka client, until Ctrl-C: python consumer.py HOST:PORT [PREFIX]"""

import json
import sys
from contextlib import closing, suppress

from confluent_kafka import Consumer


def main(broker: str, prefix: str = "cells") -> None:
    consumer = Consumer({"bootstrap.servers": broker, "group.id": f"{prefix}.example", "auto.offset.reset": "earliest"})
    consumer.subscribe([f"{prefix}.soc"])
    newest: dict[tuple[int | None, str], int] = {}
    with closing(consumer), suppress(KeyboardInterrupt):
        while True:
            if (message := consumer.poll(0.5)) is None:
                continue
            if message.error():
                print(message.error(), file=sys.stderr)
                continue
            result = json.loads(message.value() or b"")
            cell_id, offset = result["cell_id"], result["source_offset"]
            # A worker that crashed repeats its last results. Each partition has its own offsets, and a cell may move.
            if offset > newest.get((message.partition(), cell_id), -1):
                newest[message.partition(), cell_id] = offset
                print(f"{cell_id!r}: {result['soc']:.1%} +/- {1.96 * result['soc_std']:.1%}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
