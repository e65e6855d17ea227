"""Peak memory and linearity of `fit` on 200 simulated packs with a year each, against 40 of them."""

import sys
import tempfile
from pathlib import Path

import click
import pyarrow as pa
from pyarrow import parquet

from benchmarks.speed.large_log import GROWTH_TARGET, LINEARITY_TARGET, MEMORY_TARGET_MB, measure
from estimators import simulator

SERIES, STEP_S, DIFFERENT = 14, 60, 10  # the other packs' logs are links to so many
YEAR_S, REST_S = 365 * 86_400, 38_000  # which makes about one cycle a day


def write_pack(path: Path, seed: int) -> int:
    """Gives its rows."""
    cell = simulator.Cell(fade_per_cycle=3e-4 * (1 + seed / DIFFERENT)).varied(seed)
    log = simulator.simulate(
        YEAR_S, cell, seed=seed, initial_soc=0.8, step_s=STEP_S, soc_window=(0.25, 0.85), rest_s=REST_S
    ).recording
    columns = {"time_s": log.time_s, "pack_voltage_v": SERIES * log.voltage_v, "current_a": log.current_a}
    parquet.write_table(pa.table(columns | {"temperature_c": log.temperature_c}), path)
    return len(log)


@click.command(help=__doc__)
@click.option("--packs", default=200, type=click.IntRange(5 * DIFFERENT))
def main(packs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder) / f"pack{number}.parquet" for number in range(packs)]
        rows = min(write_pack(path, seed) for seed, path in enumerate(logs[:DIFFERENT]))
        for number, path in enumerate(logs[DIFFERENT:]):
            path.symlink_to(logs[number % DIFFERENT])
        flags = ["--chemistry", "nmc", "--capacity", simulator.CAPACITY_AH, "--series", SERIES, "--initial-soh", 1]
        flags += ["--estimators", "fused", "--current-sign", "charge-positive", "--out", Path(folder) / "model"]
        runs = [measure("fit", *logs[:count], *flags) for count in (1, packs // 5, packs)]  # the first may compile
    _, (fifth_s, fifth_mb), (whole_s, peak_mb) = runs
    ratio, growth = whole_s / (5 * fifth_s), peak_mb / fifth_mb
    met = peak_mb < MEMORY_TARGET_MB and ratio < LINEARITY_TARGET and growth < GROWTH_TARGET
    print(
        f"fit: {packs} packs, {packs * rows:,} rows, in {whole_s:.0f} s of CPU; peak {peak_mb:.0f} MB "
        f"(target {MEMORY_TARGET_MB}); growth {growth:.2f} (target {GROWTH_TARGET}); "
        f"linearity {ratio:.2f} (target {LINEARITY_TARGET}): {'met' if met else 'MISSED'}"
    )
    sys.exit(not met)


if __name__ == "__main__":
    main()
