"""Every command, flag, variable, name, topic, field, metric and column of each release still exists."""

import json

import click
import pytest
from click.testing import CliRunner

from cellgauge.commands.kafka_options import kafka_options
from streams.messages.decoding import decode_input
from tests.released.kept import RELEASES
from tests.released.surface import PARTS, breaches

RELEASED = {kept.name: json.loads((kept / "surface.json").read_text(encoding="utf-8")) for kept in RELEASES}


@pytest.mark.parametrize("part", sorted({part for surface in RELEASED.values() for part in surface}))
def test_nothing_is_withdrawn_and_nothing_more_is_required(part, tmp_path):
    present = PARTS[part](tmp_path)
    found = [f"{name}: {each}" for name, facts in RELEASED.items() for each in breaches(facts.get(part, {}), present)]
    assert not found, "\n".join(found)


def test_only_additions_and_dropped_demands_are_allowed():
    released = {"fit": ["takes a=", "requires a"]}
    assert breaches(released, {"fit": ["takes a=", "takes b="], "new": ["requires c"]}) == []
    assert breaches(released, {"fit": ["requires b"]}) == ["fit lost: takes a=", "fit now requires b"]
    assert breaches(released, {}) == ["fit is gone"]


def test_the_variables_that_have_no_flag_are_read():
    connections = []
    command = click.command("any")(kafka_options(lambda connection, topics: connections.append(connection)))
    options = ["--broker", "127.0.0.1:9092", "--sasl-mechanism", "PLAIN", "--sasl-username", "user"]
    CliRunner().invoke(command, options, env={"CELLGAUGE_SASL_PASSWORD": "one", "CELLGAUGE_TLS_KEY_PASSWORD": "two"})
    assert [(each.sasl_password, each.tls_key_password) for each in connections] == [("one", "two")]


def test_a_message_at_the_releases_limits_is_accepted():
    frame = {"cell_id": "a" * 128, "time_s": [*range(5000)], "voltage_v": [3.7] * 5000, "current_a": [0] * 5000}
    assert len(decode_input(b"a" * 128, json.dumps(frame).encode().ljust(512 * 1024)).time_s) == 5000
