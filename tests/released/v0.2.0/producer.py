"""Send a minute of made-up samples with a plain Kafka client: python producer.py HOST:PORT [PREFIX]"""

import json
import sys
import time

from confluent_kafka import Producer


def main(broker: str, prefix: str = "cells") -> None:
    # Idempotence keeps a cell's samples in order through retries. This partitioner is the one that Java's client uses.
    producer = Producer({"bootstrap.servers": broker, "enable.idempotence": True, "partitioner": "murmur2_random"})
    errors: list[object] = []
    cell_id, start_s = "rack1-07", time.time()
    for second in range(60):
        sample = {
            "cell_id": cell_id,
            "time_s": start_s + second,
            "voltage_v": 3.71 - 0.0002 * second,
            "current_a": -1.2,  # positive charges
            "temperature_c": 24.5,
        }
        producer.produce(
            f"{prefix}.samples", json.dumps(sample), key=cell_id, on_delivery=lambda error, _: errors.append(error)
        )
    if producer.flush(timeout=30) or any(errors):
        sys.exit(f"not all samples were delivered: {next(filter(None, errors), 'the broker did not answer')}")


if __name__ == "__main__":
    main(*sys.argv[1:])
