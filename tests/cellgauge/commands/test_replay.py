import json
import signal
from collections import defaultdict
from itertools import islice

import numpy as np
import pytest
from click.testing import CliRunner

from cellgauge.cli import cli
from cellgauge.sources.daily_files import write_days
from cellgauge.sources.simulated_fleet import cycles
from estimators.simulator import CAPACITY_AH, Cell
from tests.brokers import wait_for
from tests.cellgauge.files import write_log
from tests.clients import CELLGAUGE, running
from tests.stores import ORIGIN_S, pack_days
from tests.streams.pipeline import Pipeline


@pytest.fixture
def run(embedded, topics):
    return lambda *options: CliRunner().invoke(
        cli, ["replay", "--broker", embedded, "--prefix", topics.prefix, *map(str, options)]
    )


@pytest.fixture
def times(embedded, topics):
    """The times of the samples on the broker, for each cell."""

    def read():
        found = defaultdict(list)
        with Pipeline(embedded, topics) as pipeline:
            for key, value in pipeline.read(topics.samples):
                found[key.decode()] += np.atleast_1d(json.loads(value)["time_s"]).tolist()
        return found

    return read


def test_logs_of_one_name_stay_two_cells(run, times, drive, tmp_path):
    result = run(write_log(tmp_path / "x.bdf.csv", drive[:250]), write_log(tmp_path / "b" / "x.csv", drive[:30]))
    assert "Sent 280 samples of 2 cells in 4 messages" in result.stdout, result.output
    assert times() == {"x": list(range(250)), "x-2": list(range(30))}


def test_daily_files_are_sent_in_unix_time(run, times, tmp_path):
    assert run(*write_days(tmp_path, pack_days(2), ORIGIN_S)).exit_code == 0
    assert {name: found[0] for name, found in times().items()} == {
        "2026-03-01": ORIGIN_S,
        "2026-03-02": ORIGIN_S + 86400,
    }


def test_logs_fan_out_in_turn(run, times, drive, tmp_path):
    logs = write_log(tmp_path / "a.csv", drive[:20]), write_log(tmp_path / "b.csv", drive[:30])
    assert run(*logs, "--cells", 3, "--frame-size", 1).exit_code == 0
    assert {name: len(found) for name, found in times().items()} == {"a-0001": 20, "a-0002": 20, "b-0001": 30}
    assert "would leave some of the 2 logs out" in run(*logs, "--cells", 1).output


def test_fleet_files_keep_their_ids_and_their_order(run, times, tmp_path):
    for day in (0, 1):
        rows = [f"{name},{second},3.7,-1" for second in range(20 * day, 20 * day + 20) for name in ("007", "rack 2")]
        (tmp_path / f"{day}.csv").write_text("\n".join(["cell_id,Test Time / s,Voltage / V,Current / A", *rows]))
    result = run(tmp_path / "0.csv", tmp_path / "1.csv", "--frame-size", 7, "--speed", 1000)
    assert result.exit_code == 0, result.output
    assert times() == {"007": list(range(40)), "rack 2": list(range(40))}


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ((), "either logs or --simulated"),
        (("--simulated", "--speed", "nan"), "not a finite number"),
        (("--simulated", "--frame-size", 5001), "1 to 5000 samples"),
        (("--simulated", "--model-name", ""), "a model's name must have"),
    ],
)
def test_bad_options_are_named(run, options, complaint):
    result = run(*options)
    assert result.exit_code
    assert complaint in result.output


def test_the_simulated_fleet_runs_until_stopped(embedded, topics, times, tmp_path):
    options = ("--broker", embedded, "--prefix", topics.prefix, "--simulated", "--cells", 3, "--speed", 100)
    with running(tmp_path / "log", *CELLGAUGE, "replay", *options) as process:
        wait_for(lambda: len(times()) == 3, lambda: process.output)
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    assert "of 3 cells" in process.output


def test_a_simulated_life_has_no_seam_between_its_cycles():
    life = list(islice(cycles("a", Cell(fade_per_cycle=0.02), 1, 0.6), 4))
    time_s, soc, current_a = (
        np.concatenate([getattr(cycle.recording, name) for cycle in life]) for name in ("time_s", "soc", "current_a")
    )
    soh = np.concatenate([cycle.soh for cycle in life])
    assert set(np.diff(time_s)) == {1}
    np.testing.assert_allclose(np.diff(soc), (current_a / 3600 / CAPACITY_AH / soh)[1:], atol=1e-5)
    assert 0.92 < soh[-1] < 0.94
