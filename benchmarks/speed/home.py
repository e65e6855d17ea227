"""`serve` with one simulated pack of 16 cells on Mosquitto: its memory over a year, and what it writes in a day."""

import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import closing
from itertools import islice
from pathlib import Path

import click
import msgspec
import psutil
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.speed.timing import at_most
from cellgauge.service.estimating import Estimating
from cellgauge.service.intake import Item
from cellgauge.service.troubles import Troubles
from cellgauge.store.database import Database
from cellgauge.store.descriptions import Description
from cellgauge.store.tidying import tidy
from estimators.interface import Recording
from estimators.packs.simulator import DAY_S, Pack, simulate_pack
from rig.kafka import free_port
from rig.mosquitto import Mosquitto
from streams.messages.types import Frame

PACK, FRAME_SAMPLES, SAVE_S = Pack(16, "lfp", 280, "storage", step_s=10), 360, 60
MEMORY_TARGET_MB, GROWTH_TARGET = 300, 1.05


def frame(day: Recording, first: int, count: int, origin_s: float) -> Frame:
    part = day[first : first + count]
    assert part.cell_voltages_v is not None
    columns = (part.time_s + origin_s, part.voltage_v.round(2), part.current_a.round(2), part.temperature_c.round(1))
    time_s, voltage_v, current_a, temperature_c = (each.tolist() for each in columns)
    cells_v = part.cell_voltages_v.round(3).tolist()
    return Frame(
        "home", time_s, voltage_v, current_a, temperature_c, cells_in_series=PACK.cells, cell_voltages_v=cells_v
    )


def memory(folder: Path, days: int) -> bool:
    """With a notification target, and a reader of the page."""
    port, origin_s, sizes_mb, sent = free_port(), (time.time() // DAY_S - days) * DAY_S, [], 0
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path: str) -> list[dict[str, int]]:
        with opener.open(f"http://127.0.0.1:{port}/api/{path}") as answer:
            return json.load(answer)

    with Mosquitto(folder / "mosquitto") as broker:
        options = [
            "--store",
            folder / "year.db",
            "--chemistry",
            "lfp",
            "--capacity",
            PACK.capacity_ah,
            "--web-port",
            port,
        ]
        options += ["--mqtt", broker.url, "--mqtt-source", "json:home", "--notify", f"json://127.0.0.1:{free_port()}"]
        command = [sys.executable, "-m", "cellgauge", "serve", *map(str, options)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as service:
            next(line for line in service.stderr or () if "Connected" in line)
            client = paho.Client(CallbackAPIVersion.VERSION2)
            client.connect("127.0.0.1", broker.port)
            client.loop_start()
            for period in islice(simulate_pack(PACK), days):
                for first in range(0, len(day := period.recording), FRAME_SAMPLES):
                    client.publish("home/pack", msgspec.json.encode(frame(day, first, FRAME_SAMPLES, origin_s)), 1)
                sent += len(day)
                while sum(each["samples"] for each in ask("batteries")) < sent - 5 * len(day):
                    time.sleep(0.05)
                ask("cell?id=home")
                sizes_mb.append(psutil.Process(service.pid).memory_info().rss / 1e6)
            client.disconnect()
            service.terminate()
    early_mb, late_mb = max(sizes_mb[days // 6 : days // 3]), max(sizes_mb[-days // 6 :])
    print(f"the store has {(folder / 'year.db').stat().st_size / 1e6:.0f} MB after {days} days")
    return at_most(f"at most {max(sizes_mb):.0f} MB", max(sizes_mb), MEMORY_TARGET_MB) & at_most(
        f"{late_mb:.0f} MB at the end, against {early_mb:.0f} MB after a third", late_mb / early_mb, GROWTH_TARGET
    )


def writes(folder: Path) -> None:
    """The service's own saves, one for each minute of a day, without the waits between them."""
    count, origin_s = SAVE_S // PACK.step_s, (time.time() // DAY_S - 3) * DAY_S
    with closing(Database(folder / "day.db")) as database:
        estimating = Estimating(database, Description("home", "lfp", PACK.capacity_ah), {}, None, DAY_S, Troubles())
        for number, period in enumerate(islice(simulate_pack(PACK), 2)):
            before, began_s, day = psutil.Process().io_counters(), time.process_time(), period.recording
            for first in range(0, len(day), count if number else len(day)):
                estimating.save([Item("", frame(day, first, count if number else len(day), origin_s), b"")])
            list(tidy(database))
    written_mb = (psutil.Process().io_counters().write_chars - before.write_chars) / 1e6  # type: ignore[attr-defined,unused-ignore]
    print(f"a day's saves write {written_mb:.0f} MB, and take {time.process_time() - began_s:.0f} s of CPU")


@click.command(help=__doc__)
@click.option("--days", default=365, type=click.IntRange(12))
def main(days: int) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as name:
        met = memory(Path(name), days)
        writes(Path(name))
    sys.exit(not met)


if __name__ == "__main__":
    main()
