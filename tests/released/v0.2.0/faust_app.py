"""An ordinary Faust app that warns of low charge, and prints each finding in a pack:

BROKER=127.0.0.1:9092 python faust_app.py worker --without-web
"""

import os

import faust

PREFIX = os.environ.get("PREFIX", "cells")
LOW_SOC = 0.2

app = faust.App(
    f"{PREFIX}.alarms",  # its consumer group
    broker=f"kafka://{os.environ['BROKER']}",
    consumer_auto_offset_reset="earliest",
    topic_allow_declare=False,  # the topics are the workers'
    topic_disable_leader=True,
    worker_redirect_stdouts=False,
)


class Soc(faust.Record):
    """Faust ignores the fields that are not named here."""

    cell_id: str
    source_offset: int
    soc: float
    soc_std: float


class Finding(faust.Record):
    cell_id: str
    source_offset: int
    source_index: int
    finding: str
    detail: str
    cell: int = None


@app.agent(app.topic(f"{PREFIX}.soc", key_serializer="raw", value_type=Soc))
async def low_charge(stream):
    newest, low = {}, set()
    async for event in stream.events():
        result = event.value
        # A worker that crashed repeats its last results. Each partition has its own offsets, and a cell may move.
        place = (event.message.partition, result.cell_id)
        if result.source_offset <= newest.get(place, -1):
            continue
        newest[place] = result.source_offset
        if result.soc - 1.96 * result.soc_std > LOW_SOC:
            low.discard(result.cell_id)
        elif result.soc + 1.96 * result.soc_std < LOW_SOC and result.cell_id not in low:
            low.add(result.cell_id)
            print(f"{result.cell_id!r} is low: {result.soc:.0%}", flush=True)


@app.agent(app.topic(f"{PREFIX}.findings", key_serializer="raw", value_type=Finding))
async def findings(stream):
    seen = set()
    async for event in stream.events():
        found = event.value
        identity = (event.message.partition, found.source_offset, found.source_index, found.cell, found.finding)
        if identity not in seen:
            seen.add(identity)
            print(f"{found.cell_id!r} has {found.finding}: {found.detail}", flush=True)


if __name__ == "__main__":
    app.main()
