import json
import math

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streams.messages.decoding import Refusal, decode_input
from streams.messages.types import MAX_FRAME_SAMPLES, MAX_ID_LENGTH, MAX_MESSAGE_BYTES, Frame, Sample

SAMPLE = {"cell_id": "a", "time_s": 1, "voltage_v": 3.7, "current_a": -1.0}
FRAME = {"cell_id": "a", "time_s": [1, 2], "voltage_v": [3.7, 3.6], "current_a": [-1.0, -2.0]}
ARRAYS = ("time_s", "voltage_v", "current_a")


def encoded(base, **changes):
    return json.dumps(base | changes).encode()


@pytest.mark.parametrize(
    ("reason", "value"),
    [
        ("tombstone", None),
        ("too_large", encoded(SAMPLE, padding=" " * MAX_MESSAGE_BYTES)),
        ("broken_json", b""),
        ("broken_json", encoded(SAMPLE)[:-1]),
        ("broken_json", b'{"cell_id": "\xff"}'),
        ("broken_json", b'{"extra":' + b"[" * 100_000),
        ("missing_field", b'{"cell_id": "a"}'),
        ("wrong_type", b"[]"),
        ("wrong_type", encoded(SAMPLE, voltage_v="3.7")),
        ("wrong_type", encoded(SAMPLE, current_a=True)),
        ("wrong_type", encoded(SAMPLE, cell_id=7)),
        ("wrong_type", encoded(SAMPLE, temperature_c=[20])),
        ("wrong_type", encoded(FRAME, voltage_v=3.7)),
        ("wrong_type", encoded(FRAME, voltage_v=["3.7", "3.6"])),
        ("not_finite", encoded(SAMPLE, voltage_v=math.nan)),
        ("not_finite", encoded(SAMPLE, time_s=None)),
        ("not_finite", encoded(SAMPLE, current_a=-math.inf)),
        ("not_finite", encoded(SAMPLE, temperature_c=math.inf)),
        ("not_finite", encoded(SAMPLE, time_s=10**400)),
        ("out_of_range", encoded(SAMPLE, initial_soc=80)),
        ("bad_cell_id", encoded(SAMPLE, cell_id="")),
        ("bad_cell_id", encoded(SAMPLE, cell_id="a" * (MAX_ID_LENGTH + 1))),
        ("bad_cell_id", encoded(SAMPLE, cell_id="a\n")),
        ("bad_cell_id", encoded(SAMPLE, cell_id="\ud800")),
        ("key_mismatch", encoded(SAMPLE, cell_id="b")),
        ("empty_frame", encoded(FRAME, **{name: [] for name in ARRAYS})),
        ("frame_too_long", encoded(FRAME, **{name: [1] * (MAX_FRAME_SAMPLES + 1) for name in ARRAYS})),
        ("unequal_lengths", encoded(FRAME, temperature_c=[20])),
        ("unequal_lengths", encoded(SAMPLE, cells_in_series=3, cell_voltages_v=[3.7, 3.7])),
        ("unequal_lengths", encoded(FRAME, cell_voltages_v=[[3.7, 3.7]])),
        ("unequal_lengths", encoded(FRAME, cell_voltages_v=[[3.7, 3.7], [3.7]])),
        ("unequal_lengths", encoded(FRAME, min_cell_v=[3.7])),
        ("wrong_type", encoded(FRAME, cell_voltages_v=[3.7, 3.7])),
        ("wrong_type", encoded(SAMPLE, cell_voltages_v=[[3.7, 3.7]])),
        ("wrong_type", encoded(SAMPLE, cell_voltages_v=["3.7", "3.7"])),
        ("wrong_type", encoded(SAMPLE, max_cell_v=[3.7])),
        ("wrong_type", encoded(SAMPLE, cells_in_series=True)),
        ("wrong_type", encoded(SAMPLE, current_holds="yes")),
        ("out_of_range", encoded(SAMPLE, cells_in_series=0)),
        ("out_of_range", encoded(SAMPLE, cells_in_series=2.5)),
        ("out_of_range", encoded(SAMPLE, cell_voltages_v=[3.7] * 1025)),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_message_is_refused_with_its_reason(reason, value):
    with pytest.raises(Refusal) as refusal:
        decode_input(b"a", value)
    assert refusal.value.reason == reason


def test_a_message_needs_a_key():
    with pytest.raises(Refusal, match="set the key"):
        decode_input(None, encoded(SAMPLE))


@pytest.mark.parametrize("bad", [None, math.nan, math.inf, "n/a", True, [1], 10**400], ids=lambda bad: str(bad)[:8])
def test_one_bad_reading_costs_a_frame_only_that_reading(bad):
    assert decode_input(b"a", encoded(FRAME, voltage_v=[bad, 3.6])) == Frame("a", [1, 2], [None, 3.6], [-1, -2])


def test_unknown_fields_a_byte_order_mark_and_an_unmeasured_temperature_do_no_harm():
    value = b"\xef\xbb\xbf" + encoded(SAMPLE, rack=math.nan, temperature_c=math.nan)
    assert decode_input(b"a", value) == Sample("a", 1, 3.7, -1)


def test_cells_voltages_show_the_count_and_may_be_missing():
    sample = decode_input(b"a", encoded(SAMPLE, cell_voltages_v=[3.7, None, math.nan], min_cell_v=math.nan))
    assert (sample.cells_in_series, sample.cell_voltages_v, sample.min_cell_v) == (3, [3.7, None, None], None)
    frame = decode_input(b"a", encoded(FRAME, cell_voltages_v=[None, [3.7, math.inf]], cells_in_series=2.0))
    assert (frame.cells_in_series, frame.cell_voltages_v) == (2, [None, [3.7, None]])


def check_refused_or_valid(value):
    try:
        message = decode_input(b"a", value)
    except Refusal as refusal:
        msgspec.json.encode(refusal.detail)
    else:
        assert decode_input(b"a", msgspec.json.encode(message)) == message


SCALARS = st.none() | st.booleans() | st.floats() | st.integers() | st.text(st.characters(), max_size=3)
ANY_JSON = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=2), max_leaves=3)


@settings(max_examples=400)
@given(st.sampled_from([SAMPLE, FRAME]), st.dictionaries(st.sampled_from(Sample.__struct_fields__), ANY_JSON))
def test_any_fields_are_refused_or_valid(base, changes):
    check_refused_or_valid(encoded(base, **changes))


@settings(max_examples=400)
@given(st.sampled_from([SAMPLE, FRAME]), st.integers(0, 90), st.integers(0, 4), st.binary(max_size=4))
def test_any_damage_is_refused_or_valid(base, at, cut, inserted):
    value = encoded(base)
    check_refused_or_valid(value[:at] + inserted + value[at + cut :])


OPTIONS = ("temperature_c", "model", "initial_soc", "cells_in_series", "current_holds", "min_cell_v", "cell_id")
PLAIN = st.none() | st.booleans() | st.integers(-1, 2000) | st.floats() | st.sampled_from(["", "a", "\xa0", "b" * 200])


@given(st.dictionaries(st.sampled_from(OPTIONS), PLAIN, max_size=3))
def test_the_short_way_for_plain_samples_agrees_with_the_long_one(changes):
    def outcome(value):
        try:
            return decode_input(str(changes.get("cell_id", "a")).encode(), value)
        except Refusal as refusal:
            return refusal.reason

    assert outcome(encoded(SAMPLE, **changes)) == outcome(encoded(SAMPLE, **changes, unknown=[]))
