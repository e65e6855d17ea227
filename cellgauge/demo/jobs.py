"""What the demo's two child processes run. On a first run, each compiles half of the worker's loops.

python -m cellgauge.demo.jobs prepare MODEL_DIR ESTIMATOR           fits the model if it is missing, and ends
python -m cellgauge.demo.jobs work MODEL_DIR ESTIMATOR OPTION...    becomes the worker once it reads a line
"""

import os
import sys
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from estimators.errors import CellgaugeError, ModelError

FITTED = "The model is fitted"


def prepare(folder: Path, estimator_name: str) -> None:
    from estimators.estimator import Estimator
    from estimators.health import HealthEstimator
    from estimators.interface import Samples
    from estimators.models.store import load_model, save_model
    from estimators.packs import PackEstimator

    if not folder.exists():
        from estimators import simulator, training

        save_model(training.fit(simulator.laboratory(), simulator.CAPACITY_AH, [estimator_name]), folder)
    print(FITTED, flush=True)
    model = load_model(folder)
    samples, health, packs = Samples.of(0.0, 3.5, 0.0), HealthEstimator(model), PackEstimator(model)
    health.step(health.start(), samples)
    estimator = Estimator(model, estimator_name)
    _, rows = packs.follow(packs.start(), samples, estimator.advance(estimator.start(), samples))
    packs.estimates(rows, 1)


def work(folder: Path, estimator_name: str, options: list[str], prepared: threading.Event) -> None:
    import numpy as np

    from cellgauge.cli import cli
    from estimators.interface import Samples, Steps
    from estimators.methods.slm import WindowLearner
    from estimators.models.starter import starter_model
    from estimators.packs import PackEstimator
    from estimators.packs.state import ROW
    from estimators.registry import method_class

    # Compiled code depends on types alone, so any model will do while ours is being fitted. The method's loop takes
    # longest, so it goes first, on no steps: real ones would need the screen, which the other process is compiling.
    model, floats, ints = starter_model("nmc", 1.0), np.zeros(0), np.zeros(0, np.int64)
    others = {"begins": np.zeros(0, np.bool_), "flags": ints, "rows": ints, "bounds": np.zeros(2, np.int64)}
    with suppress(ModelError):  # a starter has no learned estimators
        method = method_class(estimator_name)(model)
        method.advance(
            np.zeros((1, method.state_size)), Steps._make(others.get(name, floats) for name in Steps._fields)
        )
    learner = WindowLearner(model)
    learner.step(learner.start(), Samples.of(0.0, 3.5, 0.0), [0.5])
    packs = PackEstimator(model)
    packs.step(packs.start_pack(2), np.zeros(1, ROW), np.full((1, 2), np.nan))
    import_module("streams.runtime.launch")
    prepared.wait()
    cli(["worker", "--model", f"demo={folder}", "--estimator", estimator_name, *options], prog_name="cellgauge")


def main(job: str, folder: str, estimator_name: str, *options: str) -> None:
    prepared = threading.Event()

    def follow_parent() -> None:
        """The pipe closes when the demo ends, even by `kill -9`."""
        while os.read(0, 1):
            prepared.set()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    try:
        if job == "prepare":
            prepare(Path(folder), estimator_name)
        else:
            work(Path(folder), estimator_name, list(options), prepared)
    except CellgaugeError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
