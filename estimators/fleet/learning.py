"""From the gathered batteries to a model of their type, with a report of what was found."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from estimators.errors import DataError
from estimators.fleet import process, review
from estimators.fleet.baking import baked
from estimators.fleet.capacities import SharedError
from estimators.fleet.gathering import MOST_BATTERIES, Battery, Gatherer
from estimators.fleet.inputs import CapacityTest, Source
from estimators.fleet.joint import Joint, Member
from estimators.fleet.members import members_of
from estimators.fleet.reporting import listed, report_on
from estimators.fleet.sorting import MOST_HEADS
from estimators.health.ageing.calibration import CAPACITIES, Calibration
from estimators.health.ageing.capacity import FADE_STD
from estimators.health.ageing.digest import MOST_BLOCKS
from estimators.health.ageing.prior import SHAPE, Prior
from estimators.health.ageing.tracker import AgeingTracker
from estimators.health.ageing.window import rows_of
from estimators.interface import Floats, Recording, Report
from estimators.model import Model, Part
from estimators.models.starter import family_starter, starter_model
from estimators.signals import steps_of

TURNS = 4  # of the joint fit; more change nothing that matters
MOST_EXPULSIONS = 3  # rounds; a far stranger hides a nearer one
FADE_FACTOR, TELLING_CYCLES = 2.0, 5.0
"""A battery may fade so many times as fast as the fleet's do. A history shows its fade after about so many cycles."""
PINNED_STD, UNPINNED_STD, PINNING_SHARE = 0.02, 0.05, 0.1
"""Of the curve's place along SoC: if that share of the windows holds a full charge, and if not."""
SEEN_PERCENTILES = (0.5, 99.5)
READING_SHARE = 0.85  # of the time, for the progress bar


def starter_for(chemistry: str, capacity_ah: float, heads: Sequence[Recording], report: Report) -> Model:
    """The starter that a fleet's model begins from. Of several families, it has the one that most `heads` show."""
    model = starter_model(chemistry, capacity_ah)
    if not model.families:
        return model
    tracker = AgeingTracker(model)
    known = [tracker.follow_new(steps_of(model, head)).aged for head in heads[:MOST_HEADS]]
    votes = Counter(int(each.known[each.places[-1]]["family"]) for each in known if len(each.places))
    family = model.families[votes.most_common(1)[0][0] if votes else 0]
    report(f"fleet: the voltage is most like that of {family}; give --chemistry if you know better")
    return family_starter(chemistry, family, capacity_ah)


def learn_fleet(
    base: Model,
    sources: Sequence[Source],
    initial_soh: float | None,
    tests: Sequence[CapacityTest],
    report: Report,
    progress: Callable[[float], None],
) -> Model:
    """The `base` model, with all that these logs show of its type. `progress` takes the share done.

    Raises:
        DataError: No battery can be used, or no test.
    """
    gatherer, failures = Gatherer(base, initial_soh, tests), []
    for number, source in enumerate(sources):
        what = "left out"
        try:
            for recording, origin_s, share_read in source.pieces():
                gatherer.add(recording, origin_s)
                progress(READING_SHARE * (number + share_read) / len(sources))
                what = "read only in part"
        except (DataError, OSError) as error:
            failures.append(f"{source.name}: {what}: {error}")
    for line in failures:
        report(line)
    batteries = gatherer.finish()
    if gatherer.passed_over:
        report(
            f"{len(gatherer.passed_over):,} batteries with no test were passed over: the first {MOST_BATTERIES} suffice"
        )
    if changed := [battery.name for battery in batteries if battery.changed]:
        report(f"{listed(changed)}: used only up to a sudden change of size, as when a parallel string drops out")
    for cause in dict.fromkeys(cause for _, cause in gatherer.unplaced):
        names = listed(list(dict.fromkeys(test.cell for test, own in gatherer.unplaced if own == cause)))
        if len(gatherer.unplaced) == len(tests):
            known = listed([battery.name for battery in batteries])
            raise DataError(f"no capacity test can be used. For that of {names}, {cause}. The logs have {known}")
        report(f"{names}: a capacity test is left out, as {cause}")
    return learn_type(
        base, batteries, initial_soh, report, lambda share: progress(READING_SHARE + (1 - READING_SHARE) * share)
    )


def learn_type(
    base: Model,
    batteries: Sequence[Battery],
    initial_soh: float | None,
    report: Report,
    progress: Callable[[float], None],
) -> Model:
    """As `learn_fleet`, for batteries that have been gathered."""
    generic = Prior.of(base)
    members = members_of(generic, batteries, initial_soh, report)
    joint, members = _fit_jointly(generic, members, initial_soh, report, progress)
    shared = SharedError([member.battery for member in members])
    tests = [test for member in members for test in member.battery.tests]
    miscounts = [test.snapshot.soh - test.soh for test in tests if test.snapshot.counted]
    usual = float(np.mean([member.capacities.mean.mean() for member in members]))
    model, taken = base, np.zeros(SHAPE)
    if generic.generic:
        model, taken = baked(base, joint.lift(usual) @ joint.course.mean, f"a fleet of {len(members)}")
    blank = Prior.of(model)

    def learn(some: Sequence[Member]) -> Prior:
        beliefs = joint.beliefs(joint.course_of(some), usual)
        prior = blank.of_fleet(beliefs["mean"] - taken, beliefs["path"], beliefs["covariances"], blank.calibration)
        return prior._replace(calibration=process.train(prior, _teachers(some), usual))

    left_out, prior = review.left_out(members, _teachers(members), learn), learn(members)
    calibration: Calibration = prior.calibration._replace(
        error_factor=left_out.error_factor(),
        shared_stds=np.sqrt(shared.left(CAPACITIES).diagonal().clip(0)),
        least_span=prior.calibration.least_span if tests else 1.0,
        place_std=_place_std(generic, members),
        fade_std=_fade_std(members),
        count_std=float(np.sqrt(np.mean(np.square(miscounts or 0.0)))),
    )
    prior = prior._replace(calibration=calibration)
    report_on(prior, members, shared, left_out, report)
    fields = calibration._asdict() | {"mean": prior.mean[0], "path": prior.path[0], "covariances": prior.covariances[0]}
    arrays = {name: value for name, value in fields.items() if np.ndim(value)}
    settings = {name: value for name, value in fields.items() if name not in arrays}
    return model.with_part(
        "fleet", Part(settings | {"batteries": len(members)}, arrays | {"seen": _seen(prior, members)})
    )


def _seen(prior: Prior, members: Sequence[Member]) -> Floats:
    """The lowest and highest SoC, temperature and SoH of the fleet, as rows."""
    windows = [member.windows[number] for member, numbers in process.chosen_windows(members) for number in numbers]
    rows = np.concatenate([process.read(prior, rows_of(prior, each.digest, MOST_BLOCKS)).rows for each in windows])
    soh = np.concatenate([member.capacities.mean for member in members])
    return np.array(
        [np.percentile(each, SEEN_PERCENTILES) for each in (rows["soc"].clip(0, 1), rows["temperature_c"], soh)]
    )


def _place_std(base: Prior, members: Sequence[Member]) -> float:
    """The end of a charge pins the curve, and so does a laboratory's reference."""
    full = [bool(rows["full"].any()) for member in members for rows in member.rows(base)]
    return 0.0 if not base.generic else PINNED_STD if np.mean(full) > PINNING_SHARE else UNPINNED_STD


def _fade_std(members: Sequence[Member]) -> float:
    falls = np.array([np.ptp(member.capacities.mean) for member in members])
    cycles = np.array([member.windows[-1].age_cycles - member.windows[0].age_cycles for member in members])
    squares = ((FADE_FACTOR * falls) ** 2).mean() + (FADE_STD * TELLING_CYCLES) ** 2
    return float(np.sqrt(squares / ((cycles**2).mean() + TELLING_CYCLES**2)))


def _teachers(members: Sequence[Member]) -> Sequence[Member]:
    """Where some were tested, the others' capacities are too uncertain to calibrate by."""
    return [member for member in members if member.battery.tests] or members


def _fit_jointly(
    prior: Prior, members: list[Member], initial_soh: float | None, report: Report, progress: Callable[[float], None]
) -> tuple[Joint, list[Member]]:
    """The fit, and the members that are left when the strangers have gone."""
    joint, done, total = Joint(prior), 0, (TURNS + 1) * len(members)

    def fitted() -> None:
        nonlocal done
        done += 1
        progress(min(done / total, 1.0))

    for _ in range(TURNS // 2):
        joint.turn(members, fitted)
    for _ in range(MOST_EXPULSIONS):
        if not (names := review.unlike(joint, members, review.STRANGE_STRAIN)):
            break
        report(f"{listed(names)}: left out, as not of this type: the curve or the resistance is far from the others'")
        members = [member for member in members if member.battery.name not in names]
        joint.course = joint.course_of(members)
    for _ in range(TURNS // 2):
        joint.turn(members, fitted)
    if names := review.unlike(joint, members, review.UNLIKE_STRAIN):
        report(f"{listed(names)}: kept, but unlike the others in curve or resistance; check the type and the wiring")
    return joint, members
