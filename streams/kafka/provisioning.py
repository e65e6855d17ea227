"""Making a pipeline's topics, on clusters that allow any setting and on those that do not."""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import dataclass

from aiokafka import errors

from streams.kafka.admin import Admin, TopicFacts, administering
from streams.kafka.checks import Problem
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.topics import DEFAULT_PARTITIONS, Topics

_REPLICAS = 3  # with `min.insync.replicas=2`, a broker can be lost without a loss of data or a halt
# Other workers may be creating the same topics, and new metadata takes a moment to reach every broker.
APPEAR_ATTEMPTS, APPEAR_PAUSE_S = 300, 0.1
_ESSENTIAL = "cleanup.policy"  # every other setting that we ask for is tuning
_REFUSED_SETTING = (errors.PolicyViolationError, errors.InvalidConfigurationError, errors.InvalidRequestError)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Provision:
    """How missing topics are made.

    Attributes:
        partitions: For a new pipeline. One whose samples topic exists follows that, unless `insist`.
        replication: By default 3, or the number of brokers if that is less.
        settings: Each is `[TOPIC:]NAME=VALUE`, where TOPIC lacks the prefix. An empty value asks for nothing.
        create: False where topics are made by others.
        insist: Whether a new pipeline's samples topic is to be grown to `partitions`.
    """

    partitions: int = DEFAULT_PARTITIONS
    replication: int | None = None
    settings: Sequence[str] = ()
    create: bool = True
    insist: bool = False

    def overrides(self, topics: Topics) -> dict[str, dict[str, str]]:
        """The operator's settings for each topic. Raises `BrokerError`."""
        found: dict[str, dict[str, str]] = {name: {} for name in topics.configs()}
        for each in self.settings:
            subject, equals, value = each.partition("=")
            suffix, _, setting = subject.rpartition(":")
            if not (equals and setting) or (suffix and f"{topics.prefix}.{suffix}" not in found):
                known = ", ".join(name.removeprefix(f"{topics.prefix}.") for name in found)
                raise BrokerError(f"--topic-config takes [TOPIC:]NAME=VALUE, where TOPIC is one of {known}")
            if setting == _ESSENTIAL:
                raise BrokerError(f"{_ESSENTIAL} cannot be changed: any other would lose samples or state")
            for name in [f"{topics.prefix}.{suffix}"] if suffix else found:
                found[name][setting] = value
        return found


async def create_topics(connection: Connection, topics: Topics, provision: Provision | None = None) -> int:
    """Make what is missing, and give the number of partitions of the samples topic."""
    async with administering(connection) as admin:
        return (await provide(admin, topics, provision or Provision()))[topics.samples].partitions


async def provide(admin: Admin, topics: Topics, provision: Provision) -> dict[str, TopicFacts]:
    """Make what is missing, and describe all. A topic that is hidden from this user is left alone."""
    asked: set[str] = set()
    for _ in range(APPEAR_ATTEMPTS):
        found = await admin.topics(topics.configs())
        missing = {name for name, facts in found.items() if not (facts.partitions or facts.hidden)}
        if not missing:
            return found
        if missing <= asked:
            await asyncio.sleep(APPEAR_PAUSE_S)
        elif problems := await create_missing(admin, topics, provision, found):
            raise BrokerError("\n".join(map(str, problems)))
        asked |= missing
    raise BrokerError(f"{', '.join(sorted(missing))} did not appear after being created")


async def create_missing(
    admin: Admin, topics: Topics, provision: Provision, found: dict[str, TopicFacts], rehearse: bool = False
) -> list[Problem]:
    """Ask for each missing topic, or with `rehearse` whether it could be made, and give the refusals."""
    known = found[topics.samples].partitions or found[topics.soc].partitions
    partitions = max(known, provision.partitions) if provision.insist and not found[topics.soc].partitions else known
    replicas, problems = provision.replication or min(_REPLICAS, admin.cluster.brokers), []
    for name, overrides in provision.overrides(topics).items():
        if found[name].partitions or found[name].hidden:
            continue
        count = 1 if name == topics.directory else partitions or provision.partitions
        config = {setting: value for setting, value in (topics.configs()[name] | overrides).items() if value}
        cause = f"{name} is missing"
        while provision.create:
            if not (refused := await admin.create(name, count, replicas, config, rehearse)):
                break
            cause = f"cannot create {name}: {refused.message.rstrip('.')}"
            tuning = [setting for setting in config if setting != _ESSENTIAL and setting not in overrides]
            if refused.error not in _REFUSED_SETTING or not tuning:
                break
            for setting in [setting for setting in tuning if setting in refused.message] or tuning:
                log.info("The cluster may not allow %s=%s on %s, so its default serves", setting, config[setting], name)
                del config[setting]
        if not provision.create or refused:
            settings = "".join(f" --config {setting}={value}" for setting, value in config.items())
            problems.append(
                Problem("fatal", cause, f"kafka-topics.sh --create --topic {name} --partitions {count}{settings}")
            )
    return problems
