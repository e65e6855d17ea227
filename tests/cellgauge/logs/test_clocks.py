"""Times as loggers write them. Each must come out as seconds that run steadily."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cellgauge.logs import LogError, ReadOptions, open_log, read_log

ISO = "%Y-%m-%d %H:%M:%S"


def log_of(stamps, header="time"):
    return f"{header},voltage_v,current_a\n" + "".join(f"{stamp},3.7,0\n" for stamp in stamps)


def stamps_from(start, seconds, zone="UTC", time_format=ISO):
    moments = (start.replace(tzinfo=UTC) + timedelta(seconds=float(each)) for each in seconds)
    return [moment.astimezone(ZoneInfo(zone)).strftime(time_format) for moment in moments]


def elapsed(path, **options):
    time_s = read_log(path, ReadOptions(**options)).time_s
    return time_s - time_s[0]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("start", "zone", "time_format"),
    [
        (datetime(2025, 10, 25, 20), "Europe/Oslo", ISO),
        (datetime(2025, 3, 29, 20), "Europe/London", "%d.%m.%Y %H:%M"),
        (datetime(2024, 11, 3, 1), "America/Chicago", ISO),
        (datetime(2025, 4, 5, 11), "Australia/Sydney", ISO),
        (datetime(2026, 3, 8, 2), "America/Chicago", "%a %b %d %H:%M:%S %Z %Y"),
        (datetime(2025, 10, 25, 20), "Europe/Oslo", ISO + " %Z"),
        (datetime(2025, 10, 25, 20), "Europe/Oslo", "%a %b %d %Y %H:%M:%S GMT%z (%Z)"),
        (datetime(2025, 6, 1, 20), "Asia/Kolkata", ISO + " %Z"),
        (datetime(2025, 6, 1, 20), "UTC", "%H:%M:%S"),
        (datetime(2025, 6, 1, 20), "UTC", "%I:%M:%S %p"),
        (datetime(2025, 6, 1, 20), "UTC", "%Y%m%dT%H%M%SZ"),
        (datetime(2025, 6, 1, 20), "UTC", "%Y%m%d%H%M%S"),
    ],
)
def test_time_runs_on_through_midnight_and_daylight_saving(write, small_blocks, start, zone, time_format, order):
    small_blocks()
    seconds = 300 * np.arange(130)
    assert_array_equal(elapsed(write(log_of(stamps_from(start, seconds, zone, time_format)[::order]))), seconds)


def test_the_zone_settles_a_change_that_falls_in_a_gap_or_is_none(write):
    parked = [0, 60, 86_400, 86_460]
    path = write(log_of(stamps_from(datetime(2025, 3, 29, 12), parked, "Europe/Oslo")))
    assert_array_equal(elapsed(path, time_zone="Europe/Oslo"), parked)
    outage = [0, 60, 120, 3780, 3840]
    path = write(log_of(stamps_from(datetime(2025, 3, 30, 1, 57), outage)))
    assert any("--time-zone" in note for note in open_log(path).notes)
    assert_array_equal(elapsed(path, time_zone="UTC"), outage)


@settings(max_examples=30)
@given(
    st.datetimes(datetime(2020, 1, 1), datetime(2028, 1, 1)),
    st.lists(st.integers(1, 14_000), min_size=1, max_size=30),
    st.sampled_from(["%m%d%H%M%S", "%y%m%d%H%M%S", "%H%M%S", "%j %Hh%Mm%Ss", "%S:%M:%H %Y/%d/%m"]),
)
def test_any_time_format_gives_back_its_steps(tmp_path_factory, start, steps, time_format):
    seconds = np.cumsum([0, *steps])
    start = start.replace(month=min(start.month, 11), day=min(start.day, 20)) if "%j" in time_format else start
    start = start.replace(month=3, day=1) if "%j" in time_format and start.month < 3 else start
    path = tmp_path_factory.mktemp("formats") / "log.csv"
    stamps = stamps_from(start, seconds, time_format=time_format)
    path.write_text(log_of(int(stamp) if stamp.isdigit() else stamp for stamp in stamps))
    assert_array_equal(elapsed(path, time_format=time_format, time_zone="UTC"), seconds)


@pytest.mark.parametrize("start", [datetime(2023, 12, 31, 23), datetime(2023, 2, 28, 23), datetime(2024, 2, 28, 23)])
def test_dates_without_a_year_pass_the_new_year_and_february(write, start):
    seconds = 3600 * np.arange(40)
    path = write(log_of(map(int, stamps_from(start, seconds, time_format="%m%d%H%M%S"))))
    assert_array_equal(elapsed(path, time_format="%m%d%H%M%S"), seconds)


@pytest.mark.parametrize("reboot", [0, 50, 95, 197])
@pytest.mark.parametrize("as_text", [False, True])
def test_rows_of_1970_are_placed_by_their_neighbours(write, small_blocks, reboot, as_text):
    small_blocks()
    seconds = 1_750_000_000 + 60 * np.arange(200)
    seconds[reboot : reboot + 3] = [45, 105, 165]
    time_s = elapsed(write(log_of(stamps_from(datetime(1970, 1, 1), seconds) if as_text else seconds)))
    assert_allclose(time_s, 60 * np.arange(200), atol=15)


def test_rows_that_share_a_date_time_are_spread_over_it(write, small_blocks):
    small_blocks()
    seconds = 10 * np.arange(300)
    assert_allclose(
        elapsed(write(log_of(stamps_from(datetime(2025, 1, 1), seconds, time_format=ISO[:-3])))), seconds, atol=1
    )


@pytest.mark.parametrize(("unit", "ticks"), [("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_unix_ticks_are_read_by_their_size_unless_the_header_claims_seconds(write, unit, ticks):
    stamps = [(1_765_000_000 + second) * ticks for second in range(3)]
    assert_allclose(elapsed(write(log_of(stamps, "test_time"))), [0, 1, 2])
    with pytest.raises(LogError, match=f"claims seconds, but holds Unix .*--time-unit {unit}"):
        read_log(write(log_of(stamps, "time_s")))


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (stamps_from(datetime(2025, 5, 7), range(0, 900, 10), time_format="%m%d%H%M%S"), {}, "give --time-format"),
        (["0507"], {"time_format": "%H:%M"}, "row 2: '0507' .* does not fit --time-format"),
        (["2025-06-01 02:59:00", "2025-06-01 02:00:00"], {}, "time goes back.*--time-zone"),
        (["2025-06-01 02:59:00"], {"time_zone": "Oslo"}, "--time-zone Oslo is not known"),
        (["2025-10-26 01:59:00 IST", "2025-10-26 01:00:00 GMT"], {}, "'IST' is not one that is known"),
        (["18:00:00", "07:00:00"], {}, "time goes back"),
    ],
)
def test_what_cannot_be_told_is_named(write, stamps, options, message):
    with pytest.raises(LogError, match=message):
        read_log(write(log_of(stamps)), ReadOptions(**options))


def test_a_fast_loggers_seconds_are_no_serial_dates(write):
    seconds = 0.01 * np.arange(50)
    assert_allclose(elapsed(write(log_of(45_000 + seconds))), seconds, atol=1e-9)
