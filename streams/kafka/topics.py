"""The topics' names and settings."""

import re
from dataclasses import dataclass

from streams.kafka.errors import BrokerError

DEFAULT_PARTITIONS = 12  # shares out evenly among 1, 2, 3, 4 or 6 workers
# The answer to the longest frame, with every estimator beside the chosen one, has about 3 MB.
_SOC_CONFIG = {"max.message.bytes": str(4 << 20)}
# Kafka compacts closed segments only, and recovery reads all that is not compacted yet.
# Confluent Cloud allows no smaller segment.
_COMPACTED_CONFIG = {"cleanup.policy": "compact", "segment.bytes": str(50 << 20), "segment.ms": str(4 * 3_600_000)}


@dataclass(frozen=True)
class Topics:
    """All names that one pipeline uses. Pipelines with different prefixes share nothing."""

    prefix: str = "cells"

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,199}", self.prefix, re.ASCII):
            raise BrokerError(f"a topic prefix is up to 200 letters, digits, '.', '_' and '-', not {self.prefix!r}")

    @property
    def samples(self) -> str:
        return f"{self.prefix}.samples"

    @property
    def soc(self) -> str:
        return f"{self.prefix}.soc"

    @property
    def window(self) -> str:
        return f"{self.prefix}.soc.window"

    @property
    def soh(self) -> str:
        return f"{self.prefix}.soh"

    @property
    def findings(self) -> str:
        return f"{self.prefix}.findings"

    @property
    def packs(self) -> str:
        return f"{self.prefix}.packs"

    @property
    def latest(self) -> str:
        return f"{self.prefix}.latest"

    @property
    def rejected(self) -> str:
        return f"{self.prefix}.rejected"

    @property
    def soc_state(self) -> str:
        return f"{self.prefix}.state.soc"

    @property
    def window_state(self) -> str:
        return f"{self.prefix}.state.window"

    @property
    def directory(self) -> str:
        """Where each battery is and how far each partition is read. Only its first partition is used."""
        return f"{self.prefix}.state.directory"

    @property
    def group(self) -> str:
        """The workers' consumer group. It commits `samples` and `soc` at each checkpoint."""
        return f"{self.prefix}.workers"

    @property
    def watchers_group(self) -> str:
        """On the embedded broker only: the group under which `watch` tells `replay` how far it has read."""
        return f"{self.prefix}.watchers"

    @property
    def state(self) -> tuple[str, ...]:
        return self.soc_state, self.window_state, self.directory

    @property
    def tables(self) -> tuple[str, ...]:
        """The compacted topics of results. They are partitioned by key, and never grown."""
        return self.packs, self.latest

    @property
    def aligned(self) -> tuple[str, ...]:
        """The topics that need a partition for each one of `samples`. Workers take a partition once the last has it."""
        return self.soc_state, self.window_state, self.window, self.soh, self.findings, self.rejected, self.soc

    def configs(self) -> dict[str, dict[str, str]]:
        """Each topic with the settings that it is created with."""
        return {
            **{name: {} for name in (self.samples, *self.aligned)},
            **dict.fromkeys((*self.state, *self.tables), _COMPACTED_CONFIG),
            self.soc: _SOC_CONFIG,
        }
