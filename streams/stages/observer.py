"""What a worker tells of its work. Calls come from the worker's event loop, for whole batches, and must be quick."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from streams.messages.types import Finding, Pack, Soc, Soh

Agent = Literal["soc", "window"]
AGENTS: tuple[Agent, ...] = get_args(Agent)


@dataclass
class BatchReport:
    """One agent's work on a batch from one partition or several, reported once the broker has the results."""

    agent: Agent
    messages_in: int = 0
    samples_in: int = 0
    """Samples in the messages that could be decoded, repeats included."""
    samples_out: int = 0
    """Samples that were applied and answered."""
    repeats: int = 0
    """Messages that were skipped because the cell's state already holds them."""
    rejects: Mapping[str, int] = field(default_factory=dict)
    """Messages by `streams.messages.types.Reason`."""
    flags: Mapping[str, int] = field(default_factory=dict)
    """Samples by flag name; from the SoC agent only."""
    retrains: int = 0
    retrain_s: float = 0.0
    """Time in the sliding-window learner, nearly all of which is retraining."""
    duration_s: float = 0.0
    """From taking the batch to the broker's acknowledgement of the results."""
    latency_s: float = 0.0
    """From the Kafka timestamp of the batch's first message to that acknowledgement; never negative."""
    soc: Sequence[Soc] = ()
    """The newest result of each cell in the batch. Here and in `soh`, an unknown number may be NaN or None."""
    soh: Sequence[Soh] = ()
    packs: dict[str, Pack] = field(default_factory=dict)
    """The newest table of each pack that has a new one, or whose state was just restored."""
    findings: list[Finding] = field(default_factory=list)


class Observer:
    """Does nothing; subclass it to keep metrics or answer health checks."""

    def heartbeat(self) -> None:
        """The main loop made progress: about twice a second when idle, in recovery too, and never while it is stuck."""

    def recovery_started(self) -> None:
        """The worker stopped processing, to join its group or rebalance, and then to read state. May come twice."""

    def recovery_finished(self, duration_s: float) -> None:
        """The worker holds the state of all its partitions, if it was given any, and is processing."""

    def broker_reachable(self, reachable: bool) -> None:
        """Whether fetches are being answered; told with each heartbeat outside recovery."""

    def batch(self, report: BatchReport) -> None:
        """A batch was answered."""

    def packs_restored(self, packs: Sequence[Pack]) -> None:
        """After a recovery: the tables of the batteries that have findings, which may all be silent."""

    def lag(self, agent: Agent, messages: Mapping[int, int]) -> None:
        """Messages not yet processed, for every partition that the worker has now; about once a second."""

    def cells_tracked(self, agent: Agent, count: int) -> None:
        """How many cells the agent holds state for; about once a second."""

    def cells_dropped(self, agent: Agent, cell_ids: Collection[str]) -> None:
        """These cells expired, or they or their partition went to another worker."""

    def input_lost(self, agent: Agent, messages: int) -> None:
        """Retention deleted this many offsets before the agent read them."""

    def state_lost(self, agent: Agent) -> None:
        """Saved state was deleted from a partition of the agent's changelog."""

    def cells_moved(self, moved: int, split: int) -> None:
        """So many batteries' state followed their samples here, and so many have samples in two partitions."""

    def setup_problems(self, count: int) -> None:
        """How many faults the last check of the topics found; about every five seconds."""

    def checkpoint(self, size_bytes: int, duration_s: float) -> None:
        """Changed state was written to the changelogs."""
