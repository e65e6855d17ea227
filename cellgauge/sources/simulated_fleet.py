"""Simulated cells that cycle and age without end, and packs of them."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from estimators.packs.simulator import Fault, Pack, simulate_pack
from estimators.simulator import Cell, Simulation, simulate
from streams.replay.resuming import Heard
from streams.replay.schedule import Feed

ID_PREFIX = "simulated-"
MOST_CELLS = 100
"""A larger fleet is made of copies of these, since each holds a whole cycle in memory."""

_REST_S = 900
_LONGEST_CYCLE_S = 20_000
_LOWEST_SOH = 0.6
_PACK_CELLS, _PACK_STEP_S = 16, 5
_FAULTS = ((Fault(5, resistance=1.6), Fault(11, capacity=0.92)), (), (Fault(9, leak=0.3),), ())
"""Those of each pack in turn."""


def cycles(name: str, cell: Cell, seed: int, soc: float, start_s: float = 0.0) -> Iterator[Simulation]:
    """One cycle after another, each ending on the rest after a charge, where nothing but charge and age carries on."""
    while True:
        recording, soh = simulate(_LONGEST_CYCLE_S, cell, seed=seed, initial_soc=soc, rest_s=_REST_S, name=name)
        rested = (recording.soc[_REST_S:] == recording.soc[:-_REST_S]) & (recording.soc[_REST_S:] > 0.5)
        end = int(rested.argmax()) + _REST_S if rested.any() else len(recording)
        recording, soh_left = recording[np.arange(end)], float(soh[end - 1])
        yield Simulation(replace(recording, time_s=recording.time_s + start_s), soh[:end])
        # The simulator's resistance grows by twice the capacity that a run has lost.
        grown = cell.resistance * (1 + 2 * (cell.soh - soh_left))
        cell = replace(
            cell, soh=soh_left, resistance=grown, fade_per_cycle=cell.fade_per_cycle * (soh_left > _LOWEST_SOH)
        )
        seed, soc, start_s = seed + 1, float(recording.soc[-1]), start_s + end


def endless_fleet(count: int, earlier: Mapping[str, Heard] = {}) -> list[Feed]:
    """Cells of mixed charge and age, which go on from an `earlier` run. One in ten ages fast enough to watch."""
    random, now_s = np.random.default_rng(0), _start_s(earlier)
    fleet: list[Feed] = []
    for number in range(1, min(count, MOST_CELLS) + 1):
        soh, soc = random.uniform(0.85, 1.0), random.uniform(0.2, 1.0)
        name = f"{ID_PREFIX}{number:03}"
        heard = earlier.get(name) or earlier.get(f"{name}-0001") or Heard()  # or the first of its copies
        soh, soc = min(max(heard.soh or soh, _LOWEST_SOH), 1.0), soc if heard.soc is None else heard.soc
        cell = Cell(soh=soh, resistance=1 + 2 * (1 - soh), fade_per_cycle=0.01 if number % 10 == 1 else 0.001)
        life = cycles(name, cell.varied(number), number << 32, soc, now_s)
        fleet.append([cycle.recording] for cycle in life)
    return fleet


def _start_s(earlier: Mapping[str, Heard]) -> float:
    """Now; or after a rest, where a run that was faster than real time has left the clocks in the future."""
    return float(int(max([time.time(), *(heard.time_s + _REST_S for heard in earlier.values())])))


def endless_packs(count: int, earlier: Mapping[str, Heard] = {}) -> list[Feed]:
    """Packs of the simulated cell, whose clocks and charge go on from an `earlier` run. Every other one has a fault."""
    now_s = _start_s(earlier)

    def feed(number: int) -> Feed:
        pack = Pack(_PACK_CELLS, duty="bench", step_s=_PACK_STEP_S, faults=_FAULTS[number % len(_FAULTS)])
        name = f"{ID_PREFIX}pack-{number + 1}"
        soc = earlier.get(name, Heard()).soc
        for period in (
            simulate_pack(pack, number, name=name) if soc is None else simulate_pack(pack, number, soc, name=name)
        ):
            yield [replace(period.recording, time_s=period.recording.time_s + now_s)]

    return list(map(feed, range(count)))
