"""What the demo's two child processes run. On a first run, each compiles one agent's loops while the other does too.

python -m cellgauge.demo.jobs prepare MODEL_DIR ESTIMATOR    fits the model if it is missing, and ends
python -m cellgauge.demo.jobs work MODEL_DIR OPTION...       becomes the worker once it reads a line
"""

import os
import sys
import threading
from importlib import import_module
from pathlib import Path

from estimators.errors import CellgaugeError

FITTED = "The model is fitted"


def prepare(folder: Path, estimator_name: str) -> None:
    from estimators.estimator import Estimator
    from estimators.interface import Samples
    from estimators.store import load_model, save_model

    if not folder.exists():
        from estimators import simulator, training

        save_model(training.fit(simulator.laboratory(), simulator.CAPACITY_AH, [estimator_name]), folder)
    print(FITTED, flush=True)
    estimator = Estimator(load_model(folder), estimator_name)
    estimator.step(estimator.start(), Samples.of(0.0, 3.5, 0.0))


def work(folder: Path, options: list[str], prepared: threading.Event) -> None:
    from cellgauge.cli import cli
    from estimators.health import HealthEstimator
    from estimators.interface import Samples
    from estimators.slm import WindowLearner
    from estimators.starter import starter_model

    # Compiled code depends on types alone, so any model will do while ours is being fitted.
    model, samples = starter_model("nmc", 1.0), Samples.of(0.0, 3.5, 0.0)
    learner, health = WindowLearner(model), HealthEstimator(model)
    learner.step(learner.start(), samples, [0.5])
    health.step(health.start(), samples)
    import_module("streams.launch")
    prepared.wait()
    cli(["worker", "--model", f"demo={folder}", *options], prog_name="cellgauge")


def main(job: str, folder: str, *arguments: str) -> None:
    prepared = threading.Event()

    def follow_parent() -> None:
        """The pipe closes when the demo ends, even by `kill -9`."""
        while os.read(0, 1):
            prepared.set()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    try:
        if job == "prepare":
            prepare(Path(folder), *arguments)
        else:
            work(Path(folder), list(arguments), prepared)
    except CellgaugeError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
