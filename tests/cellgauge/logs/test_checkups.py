import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from cellgauge.logs.checkups import read_checkups
from estimators.errors import DataError

HEADER = "Cell,checkup,pulse,soc,time_s,voltage_v,current_a"
ROWS = [f"A,1,first,0.5,{second},{3.7 - 0.1 * (2 < second < 9):.1f},{-2 * (2 < second < 9)}" for second in range(15)]


def written(path, *lines):
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.fixture
def capacities(tmp_path):
    return written(tmp_path / "capacity.csv", "cell;rpt;discharge_Ah", "A;1;1.8", "30;0;1.9", "A;2;")


def test_plain_pulses_begin_at_their_last_row_at_rest(tmp_path, capacities):
    unmeasured = [row.replace("A,1", "A,2") for row in ROWS]
    (checkup,) = read_checkups([written(tmp_path / "pulses.csv", HEADER, *ROWS, *unmeasured)], 2.0, capacities)
    assert (checkup.cell, checkup.capacity_ah, checkup.pulses[0].soc) == ("A", 1.8, 0.5)
    assert checkup.pulses[0].time_s[0] == 2
    assert checkup.pulses[0].current_a[:2].tolist() == [0, -2]


def test_a_row_for_each_pulse_gets_its_protocols_current(tmp_path):
    columns = {"cell": [3], "rpt": [0], "capacity_Ah": [1.1], "pulse_type": ["dchg"], "soc_pct": [20]}
    parquet.write_table(pa.table(columns | {f"dv_{k:03d}": [-k / 1000] for k in range(101)}), tmp_path / "wide")
    (checkup,) = read_checkups([tmp_path / "wide"], 1.2)
    assert checkup.capacity_ah == 1.1
    assert checkup.pulses[0].current_a[[0, 30, 31, 41]] == pytest.approx([0, -0.24, -1.2, 0])


def test_segments_are_joined_to_their_rests(tmp_path, capacities):
    rows = [
        f"0,pulse_{kind}_50soc_{rate}C00,50,{rate},{second},3.7,{rate * (kind == 'chg')},27"
        for rate in (1, 3)
        for kind in ("chgRest", "chg")
        for second in range(6)
    ]
    path = written(tmp_path / "sanyo_030.csv", "rpt,segment,soc_pct,c_rate,t,v,i,T", *rows)
    ((pulse,),) = (checkup.pulses for checkup in read_checkups([path], 2.0, capacities))
    assert (pulse.time_s[-1], pulse.temperature_c) == (10, 27)
    np.testing.assert_array_equal(pulse.current_a, [1] * 6 + [0] * 6)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([HEADER.replace("voltage_v", "u"), *ROWS], "no column voltage_v"),
        ([HEADER, *ROWS[4:]], "begin with a row at rest"),
        ([HEADER, *ROWS, "A,1,first,0.5,15,,0"], "voltage_v is missing in data row 16"),
        ([HEADER, *ROWS, "A,1,first,0.5,15,high,0"], "must hold numbers"),
        ([HEADER, *(row.replace("0.5", "50") for row in ROWS)], "soc is a fraction"),
        ([HEADER, *(row.replace("A,", "B,") for row in ROWS)], "no capacity is given for cell 'B'"),
        ([HEADER], "no pulses"),
        ([""], "cannot be read"),
    ],
)
def test_a_defect_is_named(tmp_path, capacities, lines, cause):
    with pytest.raises(DataError, match=cause):
        read_checkups([written(tmp_path / "pulses.csv", *lines)], 2.0, capacities)
