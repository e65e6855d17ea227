"""What comes of an agent's work on some records: its results for each topic and partition, and a report."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

from streams.messages.types import KeyValue
from streams.stages.batch import Batch
from streams.stages.observer import BatchReport


class Output:
    """The results for one partition of one topic, each beside the offset of its cause."""

    def __init__(self) -> None:
        self.offsets: list[int] = []
        self.keys: list[bytes | None] = []
        self.values: list[bytes] = []

    def add(self, offset: int, key: bytes | None, value: bytes) -> None:
        self.offsets.append(offset)
        self.keys.append(key)
        self.values.append(value)

    def records(self) -> Iterator[KeyValue]:
        """In the order of their causes."""
        if self.offsets == sorted(self.offsets):
            return zip(self.keys, self.values, strict=True)
        results = zip(self.offsets, self.keys, self.values, strict=True)
        return map(itemgetter(1, 2), sorted(results, key=itemgetter(0)))


class Step(NamedTuple):
    """One step of the SoC agent's estimators, with its results as the window agent would read them."""

    model: str
    batch: Batch[Any]
    results: Any


@dataclass
class Outcome:
    report: BatchReport
    muted: bool = False
    """Whether the results were published before, so that only the state is wanted."""
    outputs: dict[tuple[str, int], Output] = field(default_factory=lambda: defaultdict(Output))
    samples: Counter[int] = field(default_factory=Counter)
    """How many were applied in each partition."""
    steps: list[Step] = field(default_factory=list)
    written: dict[int, range | None] = field(default_factory=dict)
    """Once the results of `steps` are published: for each partition, offsets that end with the last of them and are as
    many. None if that is not known, or if one had to be cut down."""

    def answer(self, topic: str, batch: Batch[Any], values: list[bytes]) -> None:
        """Add one result for each message of a batch."""
        for partition, own in batch.shares():
            output = self.outputs[topic, partition]
            output.offsets += batch.offsets[own]
            output.keys += batch.keys[own]
            output.values += values[own]
