"""A peer of `benchmarks.stream.cost`: Quix Streams with its default store, and filterpy's UKF or our SoC estimator."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from quixstreams import Application  # type: ignore[import-not-found,unused-ignore]

from benchmarks.stream.tally import Tally
from benchmarks.stream.textbook import TextbookFilter
from estimators.estimator import Estimator
from estimators.interface import Samples
from estimators.models.store import load_model
from streams.kafka.topics import Topics


def main(broker: str, prefix: str, folder: str, model: str | None = None) -> None:
    topics, textbook, tally = Topics(prefix), TextbookFilter(), Tally()
    estimator = Estimator(load_model(Path(model))) if model else None
    app = Application(broker, consumer_group=topics.group, auto_offset_reset="earliest", state_dir=folder)

    def estimate(message: dict[str, Any], state: Any) -> dict[str, Any]:
        if estimator is None:
            kept, result = textbook.step(state.get("filter", textbook.first), message)
            state.set("filter", kept)
            tally.add(1)
            return result
        samples = Samples.of(*(message[name] for name in ("time_s", "voltage_v", "current_a", "temperature_c")))
        saved = state.get_bytes("filter")
        states, found = estimator.step(np.frombuffer(saved)[None] if saved else estimator.start(), samples)
        state.set_bytes("filter", states.tobytes())
        tally.add(len(found.soc))
        return message | {"soc": found.soc.tolist(), "soc_std": found.soc_std.tolist()}

    app.dataframe(app.topic(topics.samples)).apply(estimate, stateful=True).to_topic(app.topic(topics.soc))
    app.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
