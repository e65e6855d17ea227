"""From a bridge's topics to samples, with no broker."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgauge.service.config import ConfigError, parse_config
from cellgauge.service.mqtt.client import matching
from cellgauge.service.mqtt.home_assistant import safe_id
from cellgauge.service.mqtt.joining import Joiner, Known
from cellgauge.service.mqtt.layouts import parse_source, source_of
from streams.messages.decoding import Refusal
from tests.bridges import CELLS_V, IDS, SOURCES, burst


def joiner_of(layout, known=None):
    return Joiner(source_of(parse_source(SOURCES[layout])), lambda cell_id: known or Known())


def send(joiner, messages, now_s, retained=False):
    frames = [each for topic, text in messages for each in joiner.take(topic, text.encode(), retained, now_s)]
    return frames + joiner.due(now_s + 2)


@pytest.mark.parametrize("layout", SOURCES)
def test_each_burst_is_one_sample_with_charge_positive(layout):
    joiner, source = joiner_of(layout), source_of(parse_source(SOURCES[layout]))
    assert all(matching(dict.fromkeys(source.filters), topic) for topic, _ in burst(layout))
    frames = [
        each for step, amps in enumerate((-12.5, 4.0)) for each in send(joiner, burst(layout, amps), 100.0 + 5 * step)
    ]
    assert [(each.cell_id, each.time_s, each.current_a) for each in frames] == [
        (IDS[layout], [100], [-12.5]),
        (IDS[layout], [105], [4]),
    ]
    assert (frames[1].voltage_v, frames[1].temperature_c) == ([13.206], [21])
    assert (frames[1].cells_in_series, frames[1].cell_voltages_v) == (4, [CELLS_V])


@pytest.mark.parametrize("layout", SOURCES)
def test_a_retained_message_makes_no_sample(layout):
    assert send(joiner_of(layout), burst(layout), 100.0, retained=True) == []


def test_unchanged_values_are_held_and_a_poller_s_lapse():
    joiner = joiner_of("batmon")
    send(joiner, burst("batmon"), 100.0)
    (held,) = send(joiner, [("shed/jbd/soc/current", "-3")], 105.0)
    assert (held.voltage_v, held.cell_voltages_v) == ([13.206], [CELLS_V])
    assert send(joiner, [("shed/jbd/soc/current", "-3")], 500.0) == []


def test_a_burst_that_is_heard_from_its_middle_gives_no_wrong_count():
    joiner, late = joiner_of("esphome-jk"), [each for each in burst("esphome-jk") if "voltage_4" not in each[0]]
    assert send(joiner, late, 100.0) == []
    assert [each.cells_in_series for each in send(joiner, burst("esphome-jk"), 105.0)] == [4]


def test_a_current_that_holds_ends_when_the_device_or_the_service_has_gone():
    joiner = joiner_of("victron", Known(last_s=50.0))
    frames = send(joiner, burst("victron"), 100.0) + send(joiner, [("N/c0619ab1/battery/512/Dc/0/Current", "")], 130.0)
    assert [(each.time_s, each.current_a, each.current_holds) for each in frames] == [
        ([50.001], [None], True),
        ([100], [-12.5], True),
        ([130], [None], True),
    ]


def test_a_seldom_list_of_cells_belongs_to_one_sample_and_a_second_battery_has_its_own_id():
    joiner, (cells, (_, info)) = joiner_of("battery-emulator"), burst("battery-emulator")
    frames = send(joiner, [cells, ("BE/info", info)], 100.0) + send(
        joiner, [("BE/info", info), ("BE/info_2", info)], 105.0
    )
    assert [(each.cell_id, bool(each.cell_voltages_v), each.min_cell_v) for each in frames] == [
        ("BE", True, None),
        ("BE", False, [3.298]),
        ("BE-2", False, [3.298]),
    ]


def test_a_file_maps_any_other_topics():
    config = parse_config(b"""
        [[source]]
        id = "cellar"
        current_sign = "discharge-positive"
        voltage_v = "ha/volts"
        current_a = {topic = "ha/data", field = "bms.milliamps", scale = 0.001}
        cell_voltages_v = "ha/cell_*_v"
    """)
    source = source_of(config.source[0])
    cells = [("ha/cell_0_v", "3.31"), ("ha/cell_1_v", "3.29")]
    (frame,) = send(
        Joiner(source, lambda _: Known()),
        [("ha/volts", "6.6"), ("ha/data", '{"bms": {"milliamps": 1500}}'), *cells],
        9.0,
    )
    assert (frame.current_a, frame.cell_voltages_v, source.filters[2]) == ([-1.5], [[3.31, 3.29]], "ha/+")


@pytest.mark.parametrize("text", ["batmon", "tesla:x", "batmon:a/+/b", "victron:N/a/solarcharger/1", "json:"])
def test_a_wrong_source_is_refused(text):
    with pytest.raises(ConfigError):
        source_of(parse_source(text))


PAYLOADS = st.binary(max_size=20) | st.sampled_from(
    [
        b"",
        b"1e999",
        b"nan",
        b"0",
        b"-1",
        b"3.3,,x",
        b"[]",
        b'{"value": [1]}',
        b'{"value": 1e308}',
        b'{"cell_voltages": [[1], true]}',
        b"9" * 70_000,
    ]
)


@given(st.sampled_from(list(SOURCES)), st.lists(st.tuples(st.integers(0, 40), PAYLOADS), max_size=6))
def test_any_payload_is_used_or_refused_and_the_next_sample_is_sound(layout, damage):
    joiner, sound = joiner_of(layout), burst(layout)
    send(joiner, sound, 50.0)
    for place, payload in damage:
        with suppress(Refusal):
            joiner.take(sound[place % len(sound)][0], payload, False, 100.0)
    joiner.due(102.0)
    assert send(joiner, sound, 105.0)[-1].cell_voltages_v == [CELLS_V]


@given(
    st.binary(max_size=30)
    | st.sampled_from([b"notify = 3", b"[[source]]\nid = 1", b"[mqtt]\nurl = 1979-05-27", b"x = 1"])
)
def test_any_file_gives_settings_or_a_refusal(content):
    try:
        assert parse_config(content).save_every_s > 0
    except ConfigError:
        return


@given(st.text(min_size=1), st.text(min_size=1))
def test_ids_are_safe_in_topics_and_stay_unique(one, other):
    assert safe_id(one).replace("-", "").replace("_", "a").isalnum() or set(safe_id(one)) == {"-"}
    assert (safe_id(one) == safe_id(other)) == (one == other)
