from functools import partial

import pytest

from rig.kafka import KafkaCluster
from tests.streams.chaos import Chaos
from tests.streams.faulty_worker import STEPS

pytestmark = pytest.mark.kafka


@pytest.mark.timeout(1800)
def test_results_equal_the_offline_ones_under_every_fault(kafka_jars, topics, model_dir, tmp_path):
    with (
        KafkaCluster(tmp_path, brokers=3) as cluster,
        Chaos(cluster, topics, model_dir, tmp_path, cells=60, samples=600, seed=1) as chaos,
    ):
        chaos.run(chaos.every_fault(lambda step: [("soc", "window")[STEPS.index(step) % 2]]))
        assert chaos.pipeline.repeats > 0


def test_the_harness_fails_without_the_offset_check(kafka_cluster, topics, model_dir, tmp_path):
    env = {"NO_OFFSET_CHECK": "1"}
    with (
        Chaos(kafka_cluster, topics, model_dir, tmp_path, cells=30, samples=200, seed=1, env=env) as chaos,
        pytest.raises(AssertionError, match="a repeat differs"),
    ):
        chaos.run([partial(chaos.crash, "kill", "after-state", "soc")])
