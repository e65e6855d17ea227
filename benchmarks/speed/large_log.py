"""Peak memory and linearity of `convert`, `estimate` and `replay` on a simulated log of ten million rows.

With `--layout`, the log is a pack's of 96 cells and a million rows, oldest or newest first, or a long table.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
import numpy as np
import pyarrow as pa
from pyarrow import csv

from estimators import simulator, training
from estimators.interface import Ints, Recording
from estimators.models.store import save_model
from estimators.registry import DEFAULT
from streams.kafka.embedded import embedded_broker

MEMORY_TARGET_MB = 1000
LINEARITY_TARGET = 1.3
"""CPU time for each row of the whole log, over that of a log a fifth as long, both without the start-up."""
GROWTH_TARGET = 1.25
"""Peak memory on the whole log, over that on a log a fifth as long."""
LAYOUTS = {"cell": 10_000_000, "pack": 1_000_000, "newest-first": 1_000_000, "long": 3_000_000}
"""Each with its rows."""
PACK_CELLS = 96
_WRITTEN_ROWS = 100_000
COMMANDS = ("convert", "estimate", "replay")
_LABELS = ("Test Time / s", "Voltage / V", "Current / A", "Surface Temperature / degC")
# On Linux a child's peak memory starts at its parent's, so a small process stands between.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr); "
    "usage = resource.getrusage(resource.RUSAGE_CHILDREN); print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)"
)


def _columns(drive: Recording, numbers: Ints, layout: str) -> dict[str, Any]:
    """Some rows of one simulated drive, over and over."""
    part = drive[numbers % len(drive)]
    time_s, *measured = (numbers.astype(float), part.voltage_v, part.current_a, part.temperature_c)
    columns = dict(zip(_LABELS, [time_s, *(column.round(4) for column in measured)], strict=True))
    if layout in ("pack", "newest-first"):
        columns["Voltage / V"] = (PACK_CELLS * part.voltage_v).round(2)
        columns |= {f"cell_{n}_v": (part.voltage_v + (n % 5 - 2) / 1000).round(3) for n in range(1, PACK_CELLS + 1)}
    return columns


def write_log(path: Path, rows: int, layout: str) -> None:
    """A long table has `rows` readings of each series, one series after the other."""
    drive, order = simulator.simulate(3000, seed=1, initial_soc=0.9).recording, -1 if layout == "newest-first" else 1
    with path.open("wb") as file:
        for series in _LABELS[1:] if layout == "long" else (None,):
            for start in range(0, rows, _WRITTEN_ROWS)[::order]:
                columns = _columns(drive, np.arange(start, min(start + _WRITTEN_ROWS, rows))[::order], layout)
                if series:
                    time_s = columns[_LABELS[0]]
                    columns = {"time_s": time_s, "field": pa.repeat(series, len(time_s)), "value": columns[series]}
                csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=not file.tell()))


def measure(*arguments: object) -> tuple[float, float]:
    """A command's CPU seconds and peak memory in MB."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "cellgauge", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    if done.returncode:
        raise click.ClickException(done.stderr)
    cpu_s, peak = map(float, done.stdout.split())
    return cpu_s, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


@click.command(help=__doc__)
@click.option("--layout", default="cell", type=click.Choice(list(LAYOUTS)))
@click.option("--rows", type=click.IntRange(10_000))
@click.option("--command", "commands", multiple=True, default=COMMANDS, type=click.Choice(COMMANDS))
def main(layout: str, rows: int | None, commands: tuple[str, ...]) -> None:
    met, rows = True, rows or LAYOUTS[layout]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(embedded_broker())
        sizes = (100, rows // 5, rows)
        for size in sizes:
            write_log(folder / f"{size}.csv", size, layout)
        if set(commands) != {"convert"}:
            model = training.fit(simulator.laboratory(), simulator.CAPACITY_AH, ["coulomb", DEFAULT])
            save_model(model, folder / "model")
        flags = {
            "convert": ("--out", folder / "converted.csv"),
            "estimate": ("--model", folder / "model", "--out", folder / "results"),
            "replay": ("--broker", broker),
        }
        for name in commands:
            if name == "replay":  # on the embedded broker, replay waits for a worker to read what it sent
                settings = ("--broker", broker, "--model", str(folder / "model"), "--estimator", "coulomb")
                worker = subprocess.Popen([sys.executable, "-m", "cellgauge", "worker", *settings])
                stack.callback(worker.wait)
                stack.callback(worker.terminate)
            # The first run may compile; the second is the start-up alone.
            runs = [measure(name, folder / f"{size}.csv", *flags[name]) for size in (sizes[0], *sizes)]
            _, (start_s, _), (fifth_s, fifth_mb), (whole_s, peak_mb) = runs
            ratio = (whole_s - start_s) / max(5 * (fifth_s - start_s), 1e-3)
            good = peak_mb < MEMORY_TARGET_MB and ratio < LINEARITY_TARGET and peak_mb / fifth_mb < GROWTH_TARGET
            met &= good
            print(
                f"{name}: {rows:,} rows in {whole_s:.1f} s of CPU; peak {peak_mb:.0f} MB (target {MEMORY_TARGET_MB}); "
                f"growth {peak_mb / fifth_mb:.2f} (target {GROWTH_TARGET}); "
                f"linearity {ratio:.2f} (target {LINEARITY_TARGET}): {'met' if good else 'MISSED'}",
                flush=True,
            )
    sys.exit(not met)


if __name__ == "__main__":
    main()
