"""What the demo's two child processes run. Where the worker's loops have to be compiled, each takes half.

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
    from estimators.battery import BatteryEstimator
    from estimators.interface import Samples
    from estimators.models.store import load_model, save_model

    if not folder.exists():
        from estimators import simulator, training

        save_model(training.fit(simulator.laboratory(), simulator.CAPACITY_AH, [estimator_name]), folder)
    print(FITTED, flush=True)
    model = load_model(folder)
    battery = BatteryEstimator(model, [estimator_name])
    battery.packs.estimates(battery.advance(battery.start(), Samples.of(0.0, 3.5, 0.0)).described, 1)


def work(folder: Path, estimator_name: str, options: list[str], prepared: threading.Event) -> None:
    from cellgauge.cli import cli
    from estimators.prebuilt import jobs

    # While the model is being fitted. The method goes first, as the other process is compiling the screen.
    with suppress(ModelError):  # a starter has no learned estimators
        jobs.method(estimator_name)
    jobs.window()
    jobs.pack()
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
