import asyncio
import json
import time

import pytest

from cellgauge.sources.simulated_fleet import ID_PREFIX, endless_fleet, endless_packs
from streams.kafka.connection import Connection
from streams.replay.resuming import last_heard
from tests.clients import publish, soc, soh
from tests.streams.pipeline import Pipeline


def test_the_simulated_fleet_goes_on_from_an_earlier_run(embedded, topics):
    def first_samples():
        earlier = asyncio.run(last_heard(Connection(embedded), topics, ID_PREFIX))
        return earlier, [next(iter(feed))[0] for feed in (*endless_fleet(2, earlier), *endless_packs(1, earlier))]

    earlier, fresh = first_samples()
    assert not earlier
    assert [each.time_s[0] for each in fresh] == pytest.approx([time.time()] * 3, abs=300)

    ahead_s = time.time() + 1e6
    sent = {"simulated-002": [ahead_s - 1, ahead_s, None], "real": 2 * ahead_s}
    with Pipeline(embedded, topics) as pipeline:
        pipeline.send([(name.encode(), json.dumps({"cell_id": name, "time_s": at})) for name, at in sent.items()])
        pipeline.send([(b"simulated-001", b"{")])
    publish(embedded, topics, [soc("simulated-001", 0.9), soc("simulated-001", 0.33), soh("simulated-001", 0.7)])
    earlier, resumed = first_samples()
    assert earlier["simulated-001"].soh == 0.7
    assert all(ahead_s < each.time_s[0] < ahead_s + 3600 for each in resumed)
    assert resumed[0].soc[0] == pytest.approx(0.33, abs=0.01)
