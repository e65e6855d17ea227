"""A simulated house battery of iron phosphate, whose curve and hysteresis are none of the library's. Made up."""

import numpy as np

from estimators.interface import Recording

CAPACITY_AH = 100.0
STEP_S = 60.0
DAY = int(86_400 / STEP_S)
SOC = [0.0, 0.03, 0.08, 0.2, 0.35, 0.6, 0.68, 0.74, 0.96, 0.985, 1.0]
OCV_V = [2.6, 3.0, 3.19, 3.25, 3.295, 3.303, 3.312, 3.335, 3.342, 3.38, 3.56]


def solar(days, seed=0, night_a=2.0):
    """Sun at noon, a standby load, and an appliance now and then. The log begins at midnight."""
    random, hour = np.random.default_rng(seed), np.arange(days * DAY) * STEP_S / 3600 % 24
    sun_a = 20 * np.sin(np.pi * (hour - 8) / 8).clip(0) * ((hour > 8) & (hour < 16)) * random.uniform(0.8, 1, len(hour))
    appliance_a = 9.0 * np.repeat(random.random(len(hour) // 10) < 0.1, 10)
    return sun_a - appliance_a - night_a * random.normal(1, 0.05, len(hour))


def run(wanted_a, soc=1.0, soh=1.0):
    """The charger holds 3.58 V. The first sample is at rest."""
    rows, slow_v, hysteresis = [], 0.0, 1.0 if soc > 0.99 else -1.0
    for step, current_a in enumerate(wanted_a):
        room_a = min((3.58 - np.interp(soc, SOC, OCV_V) - slow_v) / 0.0007, (1 - soc) * CAPACITY_AH * 3600 / STEP_S)
        current_a = min(current_a, max(room_a, 0.0)) if step else 0.0
        moved = current_a * STEP_S / 3600 / CAPACITY_AH / soh
        soc += moved
        slow_v += 0.25 * (0.0005 * current_a - slow_v)
        hysteresis += (1 - np.exp(-30 * abs(moved))) * (np.sign(moved) - hysteresis)
        rows.append((np.interp(soc, SOC, OCV_V) + 0.012 * hysteresis + slow_v + 0.0007 * current_a, current_a, soc))
    voltage_v, current_a, socs = np.array(rows).T.copy()
    noise_v = np.random.default_rng(1).normal(0, 0.0005, len(rows))
    time_s = np.arange(len(rows)) * STEP_S
    return Recording("house", time_s, (voltage_v + noise_v).round(3), current_a.round(2), 0 * time_s + 22, socs)
