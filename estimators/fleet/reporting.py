"""What a fleet's fit tells the person who ran it."""

from collections.abc import Sequence

import numpy as np

from estimators.fleet import review
from estimators.fleet.capacities import SharedError
from estimators.fleet.joint import Member
from estimators.frames import counted
from estimators.health.ageing.calibration import CAPACITIES
from estimators.health.ageing.prior import Prior
from estimators.interface import PERCENT, Z_95, Report

ODD_TEST_STDS = 4.0  # a test that lies this far from its battery's figure is named
MOST_NAMED = 10


def report_on(
    prior: Prior, members: Sequence[Member], shared: SharedError, left_out: review.LeftOut, report: Report
) -> None:
    calibration, soh = prior.calibration, np.concatenate([member.capacities.mean for member in members])
    tests = sum(len(member.battery.tests) for member in members)
    tested = counted(tests, "capacity test") if tests else "no capacity test"
    batteries = f"{len(members):,} batter{'y' if len(members) == 1 else 'ies'}"
    report(f"fleet: {batteries} at SoH {soh.min():.0%} to {soh.max():.0%}, with {tested}")
    if left_out.names:
        errors, widths = np.abs(left_out.errors), Z_95 * calibration.error_factor * left_out.stds
        against = "their tests" if tests else "the figures of their whole logs, which no test has checked"
        report(
            f"fleet: on batteries left out, SoH is {PERCENT * errors.mean():.1f} points in the mean from {against}; "
            f"the worst is {left_out.names[errors.argmax()]}, by {PERCENT * errors.max():.1f}"
        )
        odd = [name for name, far in zip(left_out.names, errors > ODD_TEST_STDS / Z_95 * widths, strict=True) if far]
        if odd and tests:
            report(f"{listed(list(dict.fromkeys(odd)))}: a test is far from what the others teach; check its capacity")
    else:
        second = "tests of a second battery" if tests else "a second battery"
        report(f"missing: {second}, to measure the error on one that was left out")
    common = PERCENT * Z_95 * np.interp(soh, CAPACITIES, calibration.shared_stds).mean()
    report(
        f"fleet: all figures may share an error of ±{common:.1f} points, which only tests show; the intervals hold it"
    )
    best, before, after = review.best_test(prior, members, shared)
    report(
        f"fleet: a test of {best.battery.name}, now at about {best.capacities.mean[-1]:.0%}, would teach most: the "
        f"fleet's intervals would go from about ±{PERCENT * Z_95 * before:.1f} to ±{PERCENT * Z_95 * after:.1f} points"
    )


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + f" and {len(names) - MOST_NAMED:,} more" * (len(names) > MOST_NAMED)
