import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators.errors import StateError
from streams.stages.state import Cell, Shard, decode_cell, encode_cell

CELL = Cell(41, 1765000000.0, "nmc", ("cdkf/1",), (bytes(range(16)),), 3)


def test_a_cell_survives_encoding():
    assert decode_cell(encode_cell(CELL)) == CELL


def test_a_newer_version_is_refused_by_name_and_stops_a_recovery():
    with pytest.raises(StateError, match="format version 4"):
        Shard(0).restore({b"w:a": b"cg\x04" + encode_cell(CELL)[3:]})


def test_every_flipped_bit_and_every_cut_is_noticed():
    value = encode_cell(CELL)
    for bit in range(8 * len(value)):
        flipped = (int.from_bytes(value) ^ 1 << bit).to_bytes(len(value))
        for damaged in (flipped, value[: bit // 8]):
            with pytest.raises(StateError):
                decode_cell(damaged)


@settings(max_examples=400)
@given(st.integers(0, 50), st.integers(0, 4), st.binary(max_size=6))
def test_any_body_under_a_right_checksum_is_refused_or_whole(at, cut, inserted):
    body = encode_cell(CELL)[7:]
    body = body[:at] + inserted + body[at + cut :]
    try:
        cell = decode_cell(b"cg\x01" + zlib.crc32(body).to_bytes(4) + body)
    except StateError:
        return
    assert len(cell.rows) == len(cell.layouts) > 0


def test_a_damaged_record_costs_only_its_cell(caplog):
    shard = Shard(0)
    shard.restore({b"w:a": encode_cell(CELL)[:-1], b"w:b": encode_cell(CELL)})
    assert shard.cells == {"b": CELL}
    assert "w:a" in caplog.text
    assert shard.take_tombstones() == [(b"w:a", None)]


class Changelog(dict):
    """A topic that is compacted at once."""

    def append(self, records):
        for key, value in records:
            self[key] = value
            if value is None:
                del self[key]

    def take_over(self):
        shard = Shard(0)
        shard.restore(dict(self))
        return shard

    def advance(self, shard, offset):
        shard.cells["rack:1"] = Cell(offset, 0.0, None, CELL.layouts, CELL.rows)
        shard.changed.add("rack:1")
        self.append(shard.take_changes())


def test_a_woken_worker_cannot_overwrite_newer_state():
    changelog = Changelog()
    frozen = changelog.take_over()
    changelog.advance(frozen, 10)
    successor = changelog.take_over()
    changelog.advance(successor, 30)
    changelog.append(successor.take_tombstones())
    changelog.advance(frozen, 20)

    third = changelog.take_over()
    assert third.cells["rack:1"].offset == 30
    changelog.append(third.take_changes())
    changelog.append(third.take_tombstones())
    assert [decode_cell(value).offset for value in changelog.values()] == [30]


def test_a_woken_worker_cannot_delete_the_only_copy():
    changelog = Changelog()
    first = changelog.take_over()
    changelog.advance(first, 10)
    second = changelog.take_over()
    changelog.advance(second, 20)
    held_back = second.take_tombstones()
    changelog.advance(first, 25)
    third = changelog.take_over()
    changelog.append(third.take_changes())
    changelog.append(third.take_tombstones())
    changelog.append(held_back)
    assert changelog.take_over().cells["rack:1"].offset == 25


def test_expiry_deletes_inherited_records_too():
    changelog = Changelog()
    changelog.advance(changelog.take_over(), 10)
    shard = changelog.take_over()
    assert shard.expire(0.0) == {}
    assert list(shard.expire(1.0)) == ["rack:1"]
    changelog.append(shard.take_tombstones())
    assert not changelog
