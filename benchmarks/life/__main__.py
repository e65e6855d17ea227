"""Remaining life, each set on a prior fitted without it: `python -m benchmarks.life DATA [--refit]`."""

from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.life.examples import examples, simulated_life, varied
from benchmarks.life.scoring import score
from benchmarks.life.sets import TRAINING, read_sets
from benchmarks.life.training import fit_prior
from benchmarks.options import data_argument
from estimators.interface import Floats
from estimators.life import History
from estimators.life.prior import SHIPPED, Prior, shipped_prior

SIMULATED_EXAMPLES, EXAMPLES_PER_WEIGHT = 45_000, 6_000
TARGET_SETS = ("hust", "tongji_nca", "baumhofer")
TARGETS = {"alone": 15.0, "all peers": 7.0}
LEAST_HELD, WIDTH_PER_ERROR = 80.0, 5.0


def all_examples(sets: dict[str, list[History]]) -> dict[str, Floats]:
    random = np.random.default_rng(0)
    found = {"simulated": examples(simulated_life, SIMULATED_EXAMPLES, 1.0, random)}
    for name, weight in TRAINING.items():
        found[name] = examples(varied(sets[name]), weight * EXAMPLES_PER_WEIGHT, 0.5, random)
    return found


def prior_without(left_out: str | None, found: dict[str, Floats]) -> Prior:
    kept = [rows for name, rows in found.items() if name != left_out]
    return fit_prior(np.concatenate(kept), np.random.default_rng(0))


def scores(name: str, sets: dict[str, list[History]], prior: Prior) -> dict[str, Floats]:
    own = sets[name]
    return {
        "alone": score(own, prior),
        "3 peers": score(own, prior, 3),
        "all peers": score(own, prior, None),
        "wrong peers": score(own, prior, strangers=sets["baumhofer" if name == "hust" else "hust"]),
        "alone, early": score(own, prior, shares=(0.01, 0.2)),
        "alone, late": score(own, prior, shares=(0.8, 0.99)),
        "peers, early": score(own, prior, None, (0.01, 0.2)),
        "peers, late": score(own, prior, None, (0.8, 0.99)),
    }


@click.command(help=__doc__)
@data_argument
@click.option("--refit", is_flag=True, help="Fit the shipped prior on all training sets, and save it.")
def main(data: Path, refit: bool) -> None:
    sets = read_sets(data)
    found = all_examples(sets)
    if refit:
        arrays = {name: values.astype(np.float32) for name, values in prior_without(None, found)._asdict().items()}
        np.savez(SHIPPED, allow_pickle=False, **arrays)
        return
    results = {}
    for name in sets:
        results[name] = scores(name, sets, prior_without(name, found) if name in TRAINING else shipped_prior())
        print(name)
        for case, figures in results[name].items():
            print("  {:13} error {:4.1f} %, held {:3.0f} %, width {:3.0f} %, none {:3.0f} %".format(case, *figures))
    for case, target in TARGETS.items():
        error, held, width, _ = np.mean([results[name][case] for name in TARGET_SETS], axis=0)
        met = {"error": error <= target, "held": held >= LEAST_HELD, "width": width <= WIDTH_PER_ERROR * target}
        missed = ", ".join(name for name, good in met.items() if not good)
        verdict = f"MISSED {missed}" if missed else "met"
        print(f"Mean of the first three, {case}: {error:.1f} %, held {held:.0f} %, width {width:.0f} %; {verdict}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
