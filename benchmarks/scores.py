"""Every estimator's error on the public test logs, in six scenarios: `python -m benchmarks.scores DATA`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from cellgauge.evaluation import score
from cellgauge.reproduction.data import DataFolder
from estimators import training
from estimators.estimator import Estimator
from estimators.interface import Recording
from estimators.methods.fused.trials import SETTLING_S
from estimators.registry import REGISTRY


def scenarios(log: Recording, capacity_ah: float) -> Iterator[tuple[str, Recording, float | None]]:
    """Each scenario's name, log and hint."""
    first = float(log.soc[0])
    yield "known", log, first
    yield "wrong", log, (first + 0.5) % 1
    for depth in (0.25, 0.5):
        yield "cold", log[int(np.argmax(log.soc < first - depth * (first - log.soc.min()))) :], None
    for sign in (1, -1):
        yield "offset", replace(log, current_a=log.current_a + sign * capacity_ah / 20), None
        yield "gain", replace(log, current_a=log.current_a * (1 + sign / 20)), None
    thinned = log[::10]
    noise_v = np.random.default_rng(0).normal(0, 0.002, len(thinned))
    yield "sparse", replace(thinned, voltage_v=thinned.voltage_v + noise_v), None


@click.command()
@click.argument("folder", metavar="DATA", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--estimator", "names", multiple=True, type=click.Choice(list(REGISTRY)), default=list(REGISTRY))
def main(folder: Path, names: tuple[str, ...]) -> None:
    data = DataFolder(folder)
    for cell in sorted(path.name for path in data.path("soc").iterdir()):
        model = training.fit(data.recordings(cell, "train"), data.capacity_ah(cell), names)
        cases = [case for log in data.recordings(cell, "test") for case in scenarios(log, model.capacity_ah)]
        for name in names:
            estimator, rows = Estimator(model, name), defaultdict(list)
            for scenario, log, hint in cases:
                _, estimates = estimator.step(estimator.start(initial_soc=hint), log.samples)
                found = score(estimates, log.soc, log.time_s - log.time_s[0], 0 if scenario == "known" else SETTLING_S)
                rows[scenario].append((found.rmse_points, 100 * found.coverage, found.half_width_points))
            cells = ("{} {:.2f} ({:.0f}, ±{:.2f})".format(key, *np.mean(each, axis=0)) for key, each in rows.items())
            print(f"{cell:12}{name:20}", *cells, sep="  ", flush=True)


if __name__ == "__main__":
    main()
