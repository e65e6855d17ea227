"""Packs and loggers that report on change, from `replay`'s messages through both stages."""

import json
from dataclasses import replace

import numpy as np
import pytest

from cellgauge.logs import read_log
from estimators.models.starter import starter_model
from streams.messages.types import MAX_MESSAGE_BYTES
from streams.replay.schedule import Framing, schedule
from tests.streams.in_memory import TOPICS, Stages


def records(recording, frame_size):
    pieces = [[recording[:77]], [recording[77:]]]
    return [(message.key, message.value) for message in schedule(pieces, Framing(frame_size))]


def pack_of(cell, count):
    cells_v = np.tile(cell.voltage_v[:, None], count)
    cells_v[5, 0] = np.nan
    return replace(cell, name="pack", voltage_v=count * cell.voltage_v, cell_voltages_v=cells_v)


@pytest.mark.parametrize("frame_size", [1, 50])
def test_a_mixed_batch_gives_each_battery_what_its_file_would(model, drive, frame_size):
    cell = drive[:200]
    batteries = [
        pack_of(cell, 4),
        replace(cell, name="held", current_holds=True),
        replace(cell, name="extremes", voltage_v=16 * cell.voltage_v, cells_in_series=16, max_cell_v=cell.voltage_v),
        replace(cell, name="milliseconds", time_s=1000 * (1.765e9 + cell.time_s)),
    ]
    stages = Stages({"m": model}).send([record for each in batteries for record in records(each, frame_size)])
    for each in batteries:
        stages.check(model, each.name, each)


def test_frames_of_a_large_pack_are_split_to_fit_and_lose_nothing(drive):
    pack = pack_of(drive[:300], 400)
    values = [value for _, value in records(pack, 5000)]
    assert len(values) > 1
    assert max(map(len, values)) <= MAX_MESSAGE_BYTES
    sent = np.array([row for value in values for row in json.loads(value)["cell_voltages_v"]], float)
    np.testing.assert_array_equal(sent, pack.cell_voltages_v)


def test_the_workers_count_serves_messages_that_have_none(model):
    sample = {"cell_id": "a", "time_s": 0, "voltage_v": 14.8, "current_a": 0, "min_cell_v": 3.69}
    stages = Stages({"m": model}).send([(b"a", json.dumps(sample).encode())])
    assert [each["reason"] for each in stages.results(TOPICS.rejected)] == ["missing_field"]
    stages.restart({"m": model}, series=4)
    (result,) = stages.send([(b"a", json.dumps(sample).encode())]).results(TOPICS.soc)
    assert (result["cells_in_series"], result["voltage_v"]) == (4, 14.8)
    assert "bad_voltage" not in result["flags"]


def test_a_parked_bus_gives_equal_results_in_the_stream_and_no_bad_time(shared_data):
    log, model = read_log(shared_data / "field/bus10.parquet"), starter_model("lfp", 505)
    parked = int(np.diff(log.time_s).argmax())
    log = log[parked - 500 : parked + 500]
    stages = Stages({"m": model}).send(records(log, 100))
    stages.check(model, log.name, log)
    assert not any("bad_time" in flags for each in stages.results(TOPICS.soc) for flags in each["series"]["flags"])
