from hypothesis import given
from hypothesis import strategies as st

from streams.moves.directory import Bookmark, Directory, Entry, Offer, Want, bookmark_record, entry_record

ENTRIES = st.sampled_from(
    [Entry(), Entry(0), Entry(3), Entry(None, Want(1, 2)), Entry(3, None, Offer(1, 1, b"", None))]
)


@given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from([b"a", b"a:1"]), ENTRIES)))
def test_it_holds_the_last_entry_of_each_place(written):
    directory, last = Directory(), {(number, key): entry for number, key, entry in written}
    directory.apply(entry_record(*each) for each in written)
    found = {(number, key): directory.entries(key)[number] for number, key in directory.places()}
    assert found == {place: entry for place, entry in last.items() if entry != Entry()}


@given(st.sampled_from([b"", b"battery:0:", b"bookmark:", b"growth:1:", b"model:0:"]), st.binary(), st.binary())
def test_a_strangers_record_costs_nothing_else(start, rest, value):
    directory = Directory()
    directory.apply([(start + rest, value), (None, None), bookmark_record("soc", 0, Bookmark(1, 2, 3))])
    assert directory.bookmarks["soc", 0] == Bookmark(1, 2, 3)


def test_records_of_version_1_stay_readable():
    directory = Directory()
    directory.apply([(b"battery:3:a", b"\x93\x02\x92\x05\x06\xc0"), (b"bookmark:3:soc", b"\x94\x01\x02\x03\xc2")])
    assert directory.entries(b"a") == {3: Entry(2, Want(5, 6))}
    assert directory.bookmarks == {("soc", 3): Bookmark(1, 2, 3)}
