"""The energy that balancing or a new cell would give back, against simulated packs whose truth is known."""

from dataclasses import replace

import click
import numpy as np

from benchmarks.packs.simulated import KINDS, MONTH_DAYS
from cellgauge.estimation import estimate_pack
from estimators.interface import PERCENT, Floats, Recording
from estimators.models.starter import starter_model
from estimators.packs.simulator import Fault, Pack, full_energy_wh, simulate_pack

CASES = {
    "balancing a cell that is 8 points low": ("balancing_gain_wh", {"charge": -0.08}),
    "replacing a cell of 85 %": ("replacement_gain_wh", {"capacity": 0.85}),
    "replacing a cell of 70 %": ("replacement_gain_wh", {"capacity": 0.7}),
}


def error(pack: Pack, column: str, seed: int) -> float:
    """After a month on a starter model: the estimate over the truth, less 1."""
    periods = [period for period, _ in zip(simulate_pack(pack, seed), range(MONTH_DAYS), strict=False)]
    log, (_, soc, capacity_ah, _) = Recording.joined([each.recording for each in periods]), periods[-1]
    found = estimate_pack(log, starter_model(pack.chemistry, pack.capacity_ah))[1]
    missing_ah: Floats = (1 - soc) * capacity_ah
    present_wh, weak = full_energy_wh(pack, missing_ah, capacity_ah), pack.faults[0].cell - 1
    if column == "balancing_gain_wh":
        missing_ah = np.zeros(pack.cells)
    else:
        missing_ah[weak], capacity_ah[weak] = np.median(missing_ah), np.median(capacity_ah)
    return float(getattr(found, column)[-1] / (full_energy_wh(pack, missing_ah, capacity_ah) - present_wh) - 1)


@click.command(help=__doc__)
@click.option("--packs", default=10, help="Of each kind, for each case.")
@click.option("--seed", default=1000, help="The first; those under 1000 were used in design.")
def main(packs: int, seed: int) -> None:
    for name, pack in KINDS.items():
        for words, (column, fault) in CASES.items():
            faulty = replace(pack, balancing=False, faults=(Fault(3, **fault),))  # type: ignore[arg-type]
            found = PERCENT * np.array([error(faulty, column, each) for each in range(seed, seed + packs)])
            print(
                f"{name}, {words}: mean {found.mean():+.0f} %, from {found.min():+.0f} to {found.max():+.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
