"""The peer of `benchmarks.stream.cost`: a plain Faust agent with a table and filterpy's UKF, written the usual way."""

import asyncio
import sys
from collections.abc import AsyncIterable
from typing import Any

import faust
import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from estimators.interface import Floats
from streams.kafka.topics import DEFAULT_PARTITIONS, Topics

REPORT_EVERY = 1000
_TIME_CONSTANTS_S, _RESISTANCES_OHM = np.array([10.0, 200.0]), np.array([0.01, 0.015])
_OCV_SOC, _OCV_V = np.linspace(0, 1, 6), np.array([3.0, 3.55, 3.65, 3.8, 3.98, 4.19])


def _predict(state: Floats, dt_s: float, current_a: float) -> Floats:
    kept = np.exp(-dt_s / _TIME_CONSTANTS_S)
    branches = kept * state[1:] + (1 - kept) * _RESISTANCES_OHM * current_a
    return np.array([state[0] + current_a * dt_s / 9000, *branches])


def _voltage(state: Floats, current_a: float) -> Floats:
    return np.array([np.interp(state[0], _OCV_SOC, _OCV_V) + state[1] + state[2] + 0.03 * current_a])


async def main(broker: str, prefix: str, folder: str) -> None:
    topics = Topics(prefix)
    app = faust.App(
        topics.group,
        broker=f"kafka://{broker}",
        store="memory://",
        datadir=folder,
        topic_partitions=DEFAULT_PARTITIONS,
        topic_disable_leader=True,
        table_standby_replicas=0,
        web_enabled=False,
    )
    results = app.topic(topics.soc)
    table = app.Table("cells", changelog_topic=app.topic(topics.soc_state))
    points = MerweScaledSigmaPoints(3, alpha=1.0, beta=2.0, kappa=0.0)
    ukf = UnscentedKalmanFilter(dim_x=3, dim_z=1, dt=1.0, fx=_predict, hx=_voltage, points=points)
    ukf.Q, ukf.R = np.diag([1e-9, 1e-7, 1e-7]), np.array([[1e-4]])
    first = ([0.5, 0.0, 0.0], np.diag([0.05, 1e-4, 1e-4]).tolist())

    @app.agent(app.topic(topics.samples))
    async def estimate(stream: AsyncIterable[Any]) -> None:
        count = 0
        async for sample in stream:
            cell_id = sample["cell_id"]
            ukf.x, ukf.P = map(np.array, table.get(cell_id, first))
            ukf.predict(current_a=sample["current_a"])
            ukf.update([sample["voltage_v"]], current_a=sample["current_a"])
            table[cell_id] = (ukf.x.tolist(), ukf.P.tolist())
            figures = {"soc": float(ukf.x[0]), "soc_std": float(ukf.P[0, 0] ** 0.5)}
            await results.send(key=cell_id, value=sample | figures)
            if (count := count + 1) % REPORT_EVERY == 0:
                print("answered", flush=True)

    await app.start()
    await app.wait_until_stopped()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
