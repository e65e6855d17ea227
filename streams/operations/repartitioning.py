"""`cellgauge repartition`: more partitions for a pipeline that may be running. Each battery's state follows it."""

import time
from collections.abc import Callable
from typing import NamedTuple

from streams.kafka.admin import administering
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.provisioning import Provision, provide
from streams.kafka.topics import Topics
from streams.operations.deployment import Deployment, opened
from streams.runtime.upkeep import grow, refuse

_BOOKMARK_PATIENCE_S = 20.0  # for workers that are just starting to show that they keep the directory
_TAKEOVER_PATIENCE_S = 120.0
_POLL_MS = 500


class Grown(NamedTuple):
    before: int
    workers: int
    taken: bool
    """Whether the workers were seen to take the new partitions."""


async def repartition(connection: Connection, topics: Topics, partitions: int, report: Callable[[str], None]) -> Grown:
    """It can be run again, and with the present number it completes what another tool began."""
    async with administering(connection) as admin:
        if admin.cluster.embedded:
            raise BrokerError("the embedded broker cannot add partitions")
        async with opened(connection, admin, topics) as deployment:
            found = deployment.found
            if not (before := found[topics.samples].partitions):
                raise BrokerError(f"there is no topic {topics.samples} that this user may see; is --prefix right?")
            if partitions < before:
                raise BrokerError(
                    f"{topics.samples} has {before} partitions, and Kafka cannot remove any; "
                    "`cellgauge state export` and `state import` carry the batteries to a smaller pipeline"
                )
            workers, old = (await admin.group(topics.group)).members, min(before, found[topics.soc].partitions)
            if workers and not await _are_bookmarked(deployment, old, _BOOKMARK_PATIENCE_S):
                raise BrokerError(
                    "some running workers keep no directory of their batteries, which would start afresh if they "
                    "moved; upgrade or stop the workers first"
                )
            found = await provide(admin, topics, Provision())
            refuse((await grow(connection, admin, topics, found, partitions))[1])
            if workers:
                report(f"Waiting for the workers to take all {partitions} partitions.")
            taken = bool(workers) and await _are_bookmarked(deployment, partitions, _TAKEOVER_PATIENCE_S)
    return Grown(before, workers, taken)


async def _are_bookmarked(deployment: Deployment, partitions: int, patience_s: float) -> bool:
    deadline_s = time.monotonic() + patience_s
    while not all(deployment.bookmark("soc", number) for number in range(partitions)):
        if time.monotonic() > deadline_s or not deployment.found[deployment.topics.directory].partitions:
            return False
        await deployment.feed.poll(_POLL_MS)
    return True
