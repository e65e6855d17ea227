"""The published schemas against what the agents take and give."""

import json

import jsonschema
import pytest

from estimators.packs.simulator import Fault
from estimators.registry import DEFAULT
from streams import schemas
from streams.messages.decoding import Refusal, decode_input
from tests.brokers import ROOT
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import message, pack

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


def test_every_output_fits_its_schema(model, drive):
    records = [message("plain", drive, row) for row in range(60)]
    records += [message("framed", drive, slice(0, 50)), (b"a", b"\xff"), (None, None)]
    records += [message("pack", pack(Fault(2, resistance=2)), slice(0, 200))]
    stages = Stages({"m": model}, (DEFAULT, "coulomb")).send(records)
    for kind, least in {"soc": 61, "window": 61, "soh": 2, "rejected": 2, "findings": 1, "packs": 1}.items():
        results, schema = stages.results(getattr(TOPICS, kind)), validator(kind.removesuffix("s"))
        assert len(results) >= least
        for result in results:
            schema.validate(result)
