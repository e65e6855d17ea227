"""When the window agent gets the SoC agent's results from memory, and when from the topic. No broker is used."""

import asyncio
import json
import random

from tests.streams.simulated_cluster import TOPICS, Cluster, Member


def play(*acts):
    """Each act is a number that a battery sends, or is done to the cluster; a few turns follow it.

    Gives the numbers that the window agent has applied, and how many records it fetched.
    """

    async def run():
        await cluster.rebalance([member := Member(cluster)])
        for act in acts:
            cluster.send("a", act, 0) if isinstance(act, int) else act(cluster)
            for _ in range(8):
                await member.turn()
        return json.loads(cluster.logs[TOPICS.window, 0][-1].value)[2], member.fetched[TOPICS.soc]

    cluster = Cluster(1, random.Random(0))
    return asyncio.run(run())


def wait(cluster):
    pass


def intrude(cluster):
    """As a replaced worker may: a repeat of the first result."""
    first = cluster.logs[TOPICS.soc, 0][0]
    cluster.append(TOPICS.soc, 0, [(first.key, first.value)])


def test_a_workers_own_results_are_not_read_back():
    assert play(0, 1, wait, wait, 2) == ([0, 1, 2], 0)


def test_results_that_follow_a_strangers_are_read_and_later_ones_are_not():
    def intrude_and_send(cluster):
        intrude(cluster)
        cluster.send("a", 1, 0)

    assert play(0, intrude_and_send, 2, 3) == ([0, 1, 2, 3], 2)


def test_a_quiet_partition_is_fetched_again():
    assert play(0, intrude, wait) == ([0], 1)


def test_a_result_that_may_have_been_cut_down_is_read_as_the_topic_has_it():
    assert play(0, lambda cluster: setattr(cluster, "room", 1), 1) == ([0, 1], 1)
