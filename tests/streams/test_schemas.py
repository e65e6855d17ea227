"""The published schemas and the examples, against a real worker."""

import json
import signal
import sys

import jsonschema
import pytest

from streams import schemas
from streams.messages.decoding import Refusal, decode_input
from tests.brokers import ROOT, wait_for
from tests.clients import running
from tests.streams.pipeline import Pipeline, message

FOLDER = ROOT / "docs" / "schemas"
GOOD = {"cell_id": "a", "time_s": 0, "voltage_v": 3.7, "current_a": -1}
FRAME = {"cell_id": "a", "time_s": [0, 1], "voltage_v": [3.7, None], "current_a": [-1, -1]}


def validator(name):
    schema = json.loads((FOLDER / f"{name}.schema.json").read_text())
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def test_the_files_are_those_of_the_message_types():
    found = {path.name: path.read_text(encoding="utf-8") for path in FOLDER.iterdir()}
    assert found == schemas.documents(), "run `python -m streams.schemas docs/schemas`"


@pytest.mark.parametrize(
    "fields",
    [
        GOOD,
        FRAME,
        {**GOOD, "temperature_c": None, "initial_soc": 1, "unknown": "is ignored"},
        {**GOOD, "initial_soc": 80},
        {**GOOD, "voltage_v": "3.7"},
        {**GOOD, "cell_id": "a" * 129},
        {**FRAME, "current_a": -1},
        {**FRAME, "time_s": [], "voltage_v": [], "current_a": []},
        {"cell_id": "a", "time_s": 0},
    ],
)
def test_the_input_schemas_agree_with_the_worker(fields):
    try:
        accepted = bool(decode_input(fields["cell_id"].encode(), json.dumps(fields).encode()))
    except Refusal:
        accepted = False
    assert accepted == (validator("sample").is_valid(fields) or validator("frame").is_valid(fields))


def test_the_examples_work_and_every_output_fits_its_schema(embedded, topics, start_worker, model_dir, drive, tmp_path):
    worker = start_worker(embedded, "--model", model_dir, "--also", "coulomb")
    producer, consumer = (
        (tmp_path / name, sys.executable, ROOT / "examples" / name, embedded, topics.prefix)
        for name in ("producer.py", "consumer.py")
    )
    with Pipeline(embedded, topics) as pipeline, running(*producer) as sender, running(*consumer) as reader:
        assert sender.wait() == 0, sender.output
        pipeline.send([message("framed", drive, slice(0, 50)), (b"a", b"\xff"), (None, None)])
        wanted = {"soc": 61, "window": 61, "soh": 2, "rejected": 2}
        pipeline.wait_until(lambda: all(pipeline.counts[kind] >= wanted[kind] for kind in wanted), "results", [worker])
        wait_for(lambda: reader.output.count("'rack1-07': ") == 60, lambda: reader.output)
        reader.send_signal(signal.SIGINT)
        assert reader.wait() == 0
    for kind, cells in pipeline.results.items():
        for result in (result for results in cells.values() for result in results):
            validator(kind).validate(result)
