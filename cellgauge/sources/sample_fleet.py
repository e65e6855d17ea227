"""A small simulated fleet to try the store and the report on. Nothing in it was measured."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, timedelta
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cellgauge.sources.daily_files import pack_table, write_table
from estimators.interface import Recording
from estimators.packs.simulator import DAY_S, Fault, Pack, simulate_pack

DAYS, TABLE = 60, "batteries.csv"
_AGEING_DAYS = 5  # between two steps of its capacity
_VAN, _HOME = Pack(12, "nmc", 100, "vehicle", step_s=60), Pack(8, "lfp", 280, "storage", step_s=240)
_HEADER = "cell_id,type,chemistry,capacity_ah,series,initial_soh,in_service,warranty_soh,warranty_years"


class Member(NamedTuple):
    """`soh` is that on the first day, and it loses `fade` of that until the last."""

    name: str
    pack: Pack
    days_old: int
    soh: float
    fade: float = 0.005
    faults: tuple[Fault, ...] = ()


MEMBERS = (
    Member("van-1", _VAN, DAYS, 1.0),
    Member("van-2", _VAN, 700, 0.93, faults=(Fault(7, leak=0.12, from_s=35 * DAY_S),)),
    Member("van-3", _VAN, 1100, 0.9, faults=(Fault(4, capacity=0.87),)),
    Member("van-4", _VAN, 1900, 0.86, fade=0.09),
    Member("home-1", _HOME, 400, 0.97),
)
DESCRIPTION = f"{DAYS} days of four vans and a home battery; van-2 has a leak, van-3 a small cell, and van-4 ages fast"


def write_fleet(folder: Path, today: date) -> None:
    """A folder for each battery, with logs that end yesterday, and the table of batteries."""
    lines, origin_s = [_HEADER], ((today - date(1970, 1, 1)).days - DAYS) * DAY_S
    for seed, member in enumerate(MEMBERS):
        name, pack, kind = member.name, member.pack, member.name.partition("-")[0]
        faulty = replace(pack, faults=(*member.faults, *_ageing(member)))
        log = Recording.joined([day.recording for day in islice(simulate_pack(faulty, seed), DAYS)])
        write_table(folder / name / "log.csv", pack_table(log, origin_s))
        start = today - timedelta(member.days_old)
        lines.append(f"{name},{kind},{pack.chemistry},{pack.capacity_ah},{pack.cells},{member.soh},{start},0.8,8")
    (folder / TABLE).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _ageing(member: Member) -> Iterator[Fault]:
    step = (1 - member.fade) ** (_AGEING_DAYS / DAYS)
    for day in range(0, DAYS, _AGEING_DAYS):
        factor = step if day else member.soh
        yield from (Fault(cell + 1, capacity=factor, at_s=day * DAY_S) for cell in range(member.pack.cells))
