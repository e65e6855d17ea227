"""What a worker makes of the group's offsets, the bookmarks and a changelog's offsets."""

import pytest
from aiokafka import TopicPartition

from streams.moves.directory import Bookmark
from streams.runtime.recovery import lost_state, resume_at, rewound
from streams.stages.state import Cell, Shard

SOURCE = TopicPartition("t", 0)


def shard_of(offsets, span=range(0)):
    shard = Shard(0)
    shard.cells, shard.changelog = {f"cell-{offset}": Cell(offset) for offset in offsets}, span
    return shard


@pytest.mark.parametrize(
    ("offsets", "committed", "bookmark", "first", "expected"),
    [
        ([], None, None, 50, 50),
        ([9], 10, Bookmark(8, 1, 1), 0, 8),
        ([9], 5, Bookmark(8, 1, 1), 0, 5),
        ([9], 10, None, 0, 10),
        ([9], None, Bookmark(12, 1, 1), 50, 12),
        ([9], 70, Bookmark(3, 1, 1, imported=True), 0, 3),
        ([4, 9], None, None, 50, 10),
        ([4, 9], None, None, 2, 2),  # a checkpoint may have been cut off, so that others lack what came before 9
    ],
)
def test_where_a_worker_reads_on(offsets, committed, bookmark, first, expected):
    assert resume_at(shard_of(offsets), committed, bookmark, first, "soc") == expected


@pytest.mark.parametrize(
    ("cells", "span", "bookmark", "answered", "lost"),
    [
        (0, range(0), None, False, None),
        (0, range(0), None, True, "all"),
        (0, range(0), Bookmark(5, 3, 9), True, "3 of 3"),
        (1, range(6, 9), Bookmark(5, 3, 9), True, "2 of 3"),
        (3, range(6, 12), Bookmark(5, 3, 9), True, None),  # all were saved again
        (1, range(11), Bookmark(5, 3, 9), True, None),  # two expired, and a woken worker wrote an old bookmark
        (0, range(0), Bookmark(5, 0, 9), True, None),
    ],
)
def test_deleted_state_is_told_from_expired_state(cells, span, bookmark, answered, lost):
    problem = lost_state(SOURCE, shard_of(range(cells), span), bookmark, answered)
    assert problem is None if lost is None else f"state of {lost} batteries" in problem.cause


def test_only_an_offset_before_the_bookmark_is_a_rewind():
    assert [bool(rewound(SOURCE, at, Bookmark(5, 1, 1))) for at in (None, 4, 5, 6)] == [False, True, False, False]
