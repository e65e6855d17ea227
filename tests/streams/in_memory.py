"""Both agents' stages with lists for topics, so that a test needs no broker."""

import json

from aiokafka import ConsumerRecord

from estimators.registry import DEFAULT
from streams.kafka.topics import Topics
from streams.stages.soc import SocStage
from streams.stages.state import Shard
from streams.stages.window import WindowStage
from tests.streams.pipeline import assert_equal, offline

TOPICS = Topics()
KINDS = {"soc": TOPICS.soc, "window": TOPICS.window, "soh": TOPICS.soh, "findings": TOPICS.findings}


class Stages:
    """Both stages on one partition, with topics as lists."""

    def __init__(self, models, estimators=(DEFAULT,), max_cells=100):
        self.topics = {name: [] for name in TOPICS.configs()}
        self.shards, self.reports = (Shard(0), Shard(0)), []
        self.restart(models, estimators, max_cells)

    def restart(self, models, estimators=(DEFAULT,), max_cells=100, series=None):
        self.stages = SocStage(TOPICS, models, estimators, max_cells, series), WindowStage(TOPICS, models)
        for stage, shard in zip(self.stages, self.shards, strict=True):
            self.topics[stage.changelog] += [*shard.take_changes(), *shard.take_tombstones()]
        self.shards = tuple(Shard(shard.position) for shard in self.shards)
        self.stages[0].window_shards = {0: self.shards[1]}
        for stage, shard in zip(self.stages, self.shards, strict=True):
            shard.restore({key: value for key, value in dict(self.topics[stage.changelog]).items() if value})

    def send(self, records, muted=False, relayed=False):
        """With `relayed`, the window stage follows the steps of the SoC stage, and does not read their results."""
        outcome = None
        self.topics[TOPICS.samples] += records
        for stage, shard in zip(self.stages, self.shards, strict=True):
            unread = list(enumerate(self.topics[stage.source]))[shard.position :]
            batch = [ConsumerRecord(stage.source, 0, at, 0, 0, *record, None, 0, 0, ()) for at, record in unread]
            follows = relayed and outcome
            outcome = stage.follow({0: shard}, outcome) if follows else stage.process({0: shard}, {0: batch}, muted)
            shard.position += len(batch)
            self.reports.append(outcome.report)
            for (topic, _), output in outcome.outputs.items():
                self.topics[topic] += output.records()
        return self

    def results(self, topic, cell_id=None):
        return [json.loads(value) for key, value in self.topics[topic] if cell_id is None or key == cell_id.encode()]

    def check(self, model, cell_id, recording, **options):
        for kind, fields in offline(model, recording, **options).items():
            assert_equal(self.results(KINDS[kind], cell_id), fields, kind)
