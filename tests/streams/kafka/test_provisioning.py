"""Making topics and checking them: against the limits that managed services document, and on Apache Kafka."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

import pytest
from aiokafka.errors import PolicyViolationError
from hypothesis import given
from hypothesis import strategies as st

from streams.kafka.admin import Refused, TopicFacts
from streams.kafka.connection import BrokerError, Cluster, Connection
from streams.kafka.provisioning import Provision, provide
from streams.kafka.topics import Topics
from streams.runtime.upkeep import set_up
from tests.brokers import wait_for
from tests.streams.operating import Operator

CELLS = Topics()


def confluent(setting, value):
    return (
        int(value) >= 52_428_800
        if setting == "segment.bytes"
        else setting != "max.message.bytes" or int(value) <= 8 << 20
    )


def msk_serverless(setting, value):
    return setting in ("cleanup.policy", "retention.ms") or (setting == "max.message.bytes" and int(value) <= 8 << 20)


def made_under(allows, provision, names_it=True):
    """The settings of each topic, on a cluster with this policy."""
    made = {}

    async def create(name, partitions, replicas, config, rehearse):
        if refused := [setting for setting, value in config.items() if not allows(setting, value)]:
            return Refused(PolicyViolationError, f"{refused[0]} is not allowed" if names_it else "no")
        made[name] = TopicFacts(partitions, replicas, None, dict(config))
        return None

    async def topics(names):
        return {name: made.get(name, TopicFacts(0)) for name in names}

    admin = SimpleNamespace(cluster=Cluster(3, False), create=create, topics=topics)
    return {name: facts.config for name, facts in asyncio.run(provide(admin, CELLS, provision)).items()}


def test_confluents_limits_allow_all_that_is_asked():
    assert made_under(confluent, Provision()) == CELLS.configs()


@pytest.mark.parametrize("names_it", [True, False])
def test_tuning_that_is_refused_is_left_out_and_compaction_never(names_it):
    made = made_under(msk_serverless, Provision(settings=["samples:retention.ms=-1"]), names_it)
    assert [made[name] for name in (*CELLS.state, *CELLS.tables)] == [{"cleanup.policy": "compact"}] * 5
    assert (made[CELLS.samples], made[CELLS.soc]) == ({"retention.ms": "-1"}, CELLS.configs()[CELLS.soc])


def test_an_operators_setting_is_never_left_out():
    with pytest.raises(BrokerError, match=r"cannot create cells\.state\.soc: segment\.ms is not allowed"):
        made_under(msk_serverless, Provision(settings=["state.soc:segment.ms=5"]))


def test_an_empty_value_asks_for_nothing():
    assert made_under(confluent, Provision(settings=["max.message.bytes="]))[CELLS.soc] == {}


@pytest.mark.parametrize("setting", ["retention.ms", "sock:retention.ms=1", "=1", "soc:cleanup.policy=compact"])
def test_a_mistaken_setting_is_refused(setting):
    with pytest.raises(BrokerError):
        Provision(settings=[setting]).overrides(CELLS)


@given(st.text("soc.:=a"))
def test_any_setting_is_taken_or_refused(setting):
    with suppress(BrokerError):
        assert any(Provision(settings=[setting]).overrides(CELLS).values())


@pytest.fixture
def operator(kafka, topics):
    return Operator(kafka, topics)


def prepared(operator, **provision):
    return asyncio.run(set_up(Connection(operator.broker), operator.topics, Provision(**provision)))[1]


@pytest.mark.kafka
def test_topics_follow_the_partitions_of_the_samples(operator, topics):
    operator.create_topics(3, topics.samples)
    operator.create_topics(1, topics.soc)
    (problem,) = prepared(operator, partitions=5, insist=True)
    assert "is there with 3 partitions, so --partitions 5 is not used" in problem.cause
    assert operator.partitions() == dict.fromkeys(topics.configs(), 3) | {topics.directory: 1}


@pytest.mark.kafka
@pytest.mark.parametrize("insist", [True, False])
def test_an_input_of_one_partition_is_grown_as_asked_or_else_told_of(operator, topics, insist):
    operator.create_topics(1, topics.samples)
    problems = prepared(operator, partitions=2, insist=insist)
    assert ["cellgauge repartition" in problem.remedy for problem in problems] == ([] if insist else [True])
    assert {operator.partitions()[name] for name in (topics.samples, *topics.aligned)} == {2 if insist else 1}


@pytest.mark.kafka
def test_check_names_each_fault_with_its_remedy_and_the_worker_refuses_the_same(operator, topics):
    assert "there is no topic" in operator.run("check")
    assert "kafka-topics.sh --create" in operator.run("check", "--no-create-topics", status=1)
    assert "replicat" in operator.run("check", "--replication", 3, status=1)
    assert not operator.partitions(), "it changes nothing"

    operator.create_topics(2, topics.samples, cleanup_policy="compact")
    operator.create_topics(1, topics.soc, max_message_bytes=5000)
    operator.create_topics(2, topics.soc_state, topics.latest, cleanup_policy="compact,delete")
    said = operator.run("check", status=1)
    with pytest.raises(BrokerError) as refusal:
        prepared(operator)
    for fatal in (f"{topics.soc_state} must have cleanup.policy=compact", "--add-config max.message.bytes=1000000"):
        assert fatal in said
        assert fatal in str(refusal.value)
    for fault in (
        f"{topics.samples} is compacted",
        f"{topics.soc} must have 2 partitions",
        f"{topics.latest} must have",
    ):
        assert fault in said

    operator.configure(topics.samples, {"cleanup.policy": "delete"})
    operator.configure(topics.soc, {"max.message.bytes": "1000000"})
    for name in (topics.soc_state, topics.latest):
        operator.configure(name, {"cleanup.policy": "compact"})
    wait_for(lambda: "FAILED" not in operator.run("check", status=None), "the settings to be taken")
    assert [line.split()[0] for line in operator.run("check").splitlines()] == ["ok"] * 6
