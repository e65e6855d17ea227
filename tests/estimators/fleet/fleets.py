"""Simulated fleets in partial use, whose curve is not the one that a starter expects."""

from dataclasses import replace

import numpy as np

import cellgauge
from estimators import simulator
from estimators.fleet.inputs import CapacityTest
from estimators.simulator import CAPACITY_AH, Cell

DAY_S, STEP_S = 86_400, 20  # the logger gives means


def battery(seed, days=12, soh=1.0, fade=0.002):
    """Six cycles a day between 30 and 85 %, with the true SoC and SoH. A worn one has more resistance."""
    cell = Cell(soh=soh, resistance=1 + 2 * (1 - soh), fade_per_cycle=fade).varied(seed)
    fine = simulator.simulate(
        STEP_S * int(days * DAY_S / STEP_S), cell, seed=seed, initial_soc=0.8, soc_window=(0.3, 0.85)
    )
    log = fine.recording
    means = [column.reshape(-1, STEP_S).mean(axis=1) for column in (log.voltage_v, log.current_a)]
    log = replace(log[STEP_S - 1 :: STEP_S], name=f"pack{seed}", voltage_v=means[0], current_a=means[1])
    return simulator.Simulation(log, fine.soh[STEP_S - 1 :: STEP_S])


def bare(simulation):
    return replace(simulation.recording, soc=None)


def measured(simulation, row=-1):
    log = simulation.recording
    return CapacityTest(log.name, log.time_s[row], CAPACITY_AH * simulation.soh[row])


def errors(model, simulations):
    """The last SoH's error for each, and the half-width of its interval."""
    found = [cellgauge.estimate_health(each.recording, model) for each in simulations]
    missed = [health.soh[-1] - each.soh[-1] for health, each in zip(found, simulations, strict=True)]
    return np.abs(missed), 1.96 * np.array([health.soh_std[-1] for health in found])
