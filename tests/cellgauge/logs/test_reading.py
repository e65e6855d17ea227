"""Small files in vendors' and loggers' styles, with made-up values."""

import gzip
import io
import json
import zipfile
from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

from cellgauge.logs import LogError, ReadOptions, open_log, read_cells, read_log

BDF = "Test Time / s,Voltage / V,Current / A\n"
TIME, VOLTAGE, CURRENT = [0, 60, 120], [3.7, 3.65, 3.75], [0, -1.5, 1.5]
PLAIN = BDF + "0,3.7,0\n60,3.65,-1.5\n120,3.75,1.5\n"


def assert_plain(recording):
    assert_allclose([recording.time_s, recording.voltage_v, recording.current_a], [TIME, VOLTAGE, CURRENT], atol=1e-9)


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return data.getvalue()


STYLES = {
    "zip": zipped({"export/log.csv": PLAIN, "__MACOSX/._log.csv": "x", "README.txt": "x"}),
    "units after values": "Time,Voltage,Current\n0 s,3.7 V,0 A\n1 min,3650 mV,-1.5A\n2 min,3.75 V,1500 mA\n",
    "registers": "t,Voltage (0.01V),current_100mA\n0,370,0\n60,365,-15\n120,375,15\n",
    "impedance": "time/s;Ewe/V;I/mA;|Ewe|/V;|I|/A\n0;3.7;0;0;0\n60;3.65;-1500;0;0\n120;3.75;1500;0;0\n",
    "two currents": "Time,Battery_Voltage,Battery_Charge_Current,Battery_Discharge_Current,PV_Input_Current\n"
    "0,3.7,0,0,9\n60,3.65,,1.5,9\n120,3.75,1.5,0,9\n",
    "newest first": BDF + "120,3.75,1.5\n60,3.65,-1.5\n0,3.7,0\n",
    "devices above quantities": ",Solar Charger [279],Solar Charger [279],Battery Monitor [512],Battery Monitor [512],"
    "Battery Monitor [512]\nEurope/Oslo (+02:00),Voltage,Current,Voltage,Current,Starter battery voltage\n,V,A,V,A,V\n"
    "2025-06-13 17:02:00,3.8,2,3.75,1.5,12\n"
    "2025-06-13 17:01:00,3.8,2,3.65,-1.5,12\n2025-06-13 17:00:00,3.8,2,3.7,0,12\n",
    "made-up names": "created_at,shedBatteryVolts,shed_pv_voltage,Charge current limit,shedBatteryAmps\n"
    "2024-01-01T00:00:00Z,3.7,20,50,0\n2024-01-01T00:01:00Z,3.65,20,50,-1.5\n2024-01-01T00:02:00Z,3.75,20,50,1.5\n",
    "nested json": "".join(
        json.dumps({"ts": t, "battery": {"voltage": v, "current": i}}) + "\n"
        for t, v, i in zip(TIME, VOLTAGE, CURRENT, strict=True)
    ),
    "bdf": PLAIN,
    "utf-16": PLAIN.encode("utf-16"),
    "gzip": gzip.compress(PLAIN.encode()),
    "old mac": PLAIN.replace("\n", "\r"),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "title, blanks and total": "My cell\n\n" + PLAIN.replace("\n60", "\n\n,,\n60") + "Total,11.1,0\n",
    "quoted lines": "".join(f'"{line}"\n' for line in PLAIN.splitlines()),
    "spaces": "t  U  I\n 0  3.7  0\n 60  3.65  -1.5\n120  3.75  1.5\n",
    "micro sign": "t/min\tEwe/V\t<I>/µA\n0\t3.7\t0\n1\t3.65\t-1.5e6\n2\t3.75\t1.5e6\n".encode("cp1252"),
    "chinese": "测试时间,电压(V),电流(mA)\n0:00:00,3.7,0\n0:01:00,3.65,-1500\n0:02:00,3.75,1500\n".encode("gbk"),
    "units row": "Prog Time,Voltage,Current\n,[mV],[mA]\n0:00:00,3700,0\n0:01:00,3650,-1500\n0:02:00,3750,1500\n",
    "unsigned, in unstated minutes": "Rec\tTestTime\tAmps\tVolts\tMd\tDPT Time\n"
    "1\t0\t0\t3.7\tR\t5/1/2021 11:59:00 AM\n2\t1\t1.5\t3.65\tD\t5/1/2021 12:00:00 PM\n"
    "3\t2\t1.5\t3.75\tC\t5/1/2021 12:01:00 PM\n",
    "nested": "Cycle Index,Cap.\n,Step Index,Step Type\n,,DataPoint,Time,Total Time,Current(A),Voltage(V)\n1,0.5\n"
    ",1,Rest\n,,1,0:00:00,0:00:00,0,3.7\n,2,Pulse\n,,2,0:00:00,0:01:00,-1.5,3.65\n,,3,0:01:00,0:02:00,1.5,3.75\n",
    "date and time": "Date,Time,V,I\n01/02/2024,23:59:00,3.7,0\n02/02/2024,00:00:00,3.65,-1.5\n"
    "02/02/2024,00:01:00,3.75,1.5\n",
    "minutes of the day": "Date,Time,V,I\n2024-01-01,9:59,3.7,0\n2024-01-01,10:00,3.65,-1.5\n"
    "2024-01-01,10:01,3.75,1.5\n",
    "summer time": "timestamp,v,i\n2024-03-31T01:59:00+01:00,3.7,0\n2024-03-31T03:00:00+02:00,3.65,-1.5\n"
    "2024-03-31T01:01:00Z,3.75,1.5\n",
    "month names": 'Date,V,I\n31-Dec-23 23:59,3.7,0\n1 January 2024 0:00,3.65,-1.5\n"Jan 1, 2024 0:01",3.75,1.5\n',
    "serial dates": "timestamp,v,i\n45355,3.7,0\n45355.000694444,3.65,-1.5\n45355.001388889,3.75,1.5\n",
    "serial times": "Time,v,i\n45355,3.7,0\n45355.000694444,3.65,-1.5\n45355.001388889,3.75,1.5\n",
    "json lines": "".join(
        json.dumps({"time_s": t, "voltage_v": v, "current_a": i}) + "\n"
        for t, v, i in zip(TIME, VOLTAGE, CURRENT, strict=True)
    ),
}


@pytest.mark.parametrize("style", STYLES)
def test_styles_read_alike(write, style):
    assert_plain(read_log(write(STYLES[style])))


def test_parquet_with_timestamps(tmp_path):
    stamps = [datetime(2024, 1, 1) + timedelta(seconds=t) for t in TIME]
    parquet.write_table(pa.table({"timestamp": stamps, "voltage": VOLTAGE, "current": CURRENT}), tmp_path / "log")
    assert_plain(read_log(tmp_path / "log"))


def test_matlab_struct(tmp_path):
    fields = {"Time": TIME, "Voltage": VOLTAGE, "Current": CURRENT}
    scipy.io.savemat(tmp_path / "log.mat", {"meas": fields}, do_compression=True)
    assert_plain(read_log(tmp_path / "log.mat"))


def matlab_73(path):
    """HDF5 behind MATLAB's header of 512 bytes, in which a column vector is one row."""
    file = h5py.File(path, "w", userblock_size=512)
    for name, column in {"Time": TIME, "Voltage": VOLTAGE, "Current": CURRENT}.items():
        file.create_dataset(f"meas/{name}", data=[column], dtype=float).attrs["MATLAB_class"] = np.bytes_("double")
    file.create_dataset("meas/Comment", data=[[104], [105]], dtype="u2").attrs["MATLAB_class"] = np.bytes_("char")
    return file


def marked(path):
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def test_matlab_73(tmp_path):
    matlab_73(tmp_path / "log.mat").close()
    assert_plain(read_log(marked(tmp_path / "log.mat")))


def test_matlab_73_that_unpacks_past_the_limit_is_refused_unread(tmp_path):
    with matlab_73(tmp_path / "log.mat") as file:
        file.create_dataset("vast", (1, 1 << 32), float, chunks=(1, 1024), compression="gzip")
    with pytest.raises(LogError, match="512 MiB"):
        read_log(marked(tmp_path / "log.mat"))


def test_a_zip_of_several_logs_needs_a_choice(write):
    path = write(zipped({"a.csv": BDF + "0,3,0\n", "b.csv": PLAIN}))
    with pytest.raises(LogError, match=r"'a\.csv', 'b\.csv'.*--sheet"):
        read_log(path)
    assert_plain(read_log(path, ReadOptions(sheet="b.csv")))


@pytest.mark.parametrize(
    "text", [PLAIN + "130,3.", PLAIN + "130,3.7,-", PLAIN + '130,3.7,"1', STYLES["json lines"] + '{"time_s": 1']
)
def test_a_last_line_cut_short_is_left_out_with_a_note(write, text):
    log = open_log(write(text))
    assert_plain(log.recordings()[0])
    assert any("cut short" in note for note in log.notes)


def test_a_last_value_is_cut_short_only_if_it_has_fewer_decimals_than_all_before(write):
    text = BDF + "".join(f"{k},3.7,{k / 100:.3f}\n" for k in range(30))
    assert len(read_log(write(text + "30,3.7,0.3"))) == 30
    assert len(read_log(write(text + "30,3.7,0.300"))) == 31


def test_placeholders_and_unavailable_are_missing_readings(write):
    recording = read_log(write("t,V,I,T\n0,3.7,0,20\n1,65535,unavailable,-40\n2,unknown,6553.5,255\n3,3.7,0,21\n"))
    for column in (recording.voltage_v, recording.current_a, recording.temperature_c):
        assert np.isnan(column).tolist() == [False, True, True, False]


def workbook(path, sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in [[], ["Total Time", "Voltage(V)", "Current(A)"], *rows]:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook_joins_continued_sheets_and_skips_summaries(tmp_path):
    rows = [[timedelta(seconds=t), v, i] for t, v, i in zip(TIME, VOLTAGE, CURRENT, strict=True)]
    sheets = {"Channel_1-008": rows[:2], "Channel_1-008_2": rows[2:], "Statistics_1-008": rows[2:]}
    assert_plain(read_log(workbook(tmp_path / "log.xls", sheets)))


def test_workbook_time_cells_pass_a_day(tmp_path):
    path = workbook(tmp_path / "log.xlsx", {"record": [[0.75, 3.7, 0], [1.25, 3.7, 0]]})
    book = openpyxl.load_workbook(path)
    book["record"]["A3"].number_format = book["record"]["A4"].number_format = "h:mm:ss"
    book.save(path)
    assert_array_equal(read_log(path).time_s, [64_800, 108_000])


def test_workbook_of_two_logs_needs_a_sheet(tmp_path):
    path = workbook(tmp_path / "log.xlsx", {"a": [[0, 3.7, 0]], "b": [[0, 3.7, 0], [1, "x", 0]]})
    with pytest.raises(LogError, match="--sheet"):
        read_log(path)
    with pytest.raises(LogError, match="row 4: 'x'"):
        read_log(path, ReadOptions(sheet="b"))


REFUSED = [
    ("", "empty"),
    (BDF, "no data rows"),
    ("time,voltage,power\n0,3.7,1\n", "no current column"),
    (PLAIN + "\n130,3.7x,0\n", "row 6: '3.7x' in column 'Voltage / V'"),
    (PLAIN + "no,such,row\n", "row 5: 'no'"),
    (PLAIN + "130,3,7,0\n", "row 5: has 4 fields"),
    (PLAIN + "130,3.\n", "row 5: has 2 fields"),
    (PLAIN + "10,3.7,0\n", "row 5: time goes back"),
    (PLAIN + '130,"3.7,0\n140,3.7,0\n150,3.7,0\n', "row 5: a quote"),
    (PLAIN + "Voltage / V,Test Time / s,Current / A\n", "row 5: a second header"),
    (BDF + "".join(f"{36_000 * k},3.7,0\n" for k in range(60)), "time looks too large"),
    ("time,voltage,current\n0,3700,150\n", "--current-unit"),
    ("time,voltage,voltage,current\n0,3.7,3.5,1\n", "--voltage-column"),
    ("Rec,TestTime,Amps,Volts\n1,0.5,0,3.7\n", "--time-unit"),
    ("date,v,i\n01/02/2024 10:00,3.7,0\n03/05/2024 10:00,3.7,0\n", "row 3: .*--date-order"),
    ("time\tU/mV\tI/mA\n0\t3,700\t1,500\n", "row 2: .*--decimal"),
    ("time,v,i\n59:58.0,3.7,0\n", "h:mm:ss"),
    ("cell_id,time,v,i\na,0,3.7,0\n,1,3.7,0\n", "row 3: the cell id"),
    ("t,Amps,Volts,State\n0,1,3.7,D\n1,2,3.7,P\n", "row 3: the current is unsigned"),
    ('{"t":0,"v":3.7,"i":0}\n{"t":1,\n', "row 2: is not valid JSON"),
    (PLAIN + "9" * 200_000, "row 5: the line is longer"),
    (gzip.compress(PLAIN.encode())[:-12], "cut short"),
    (gzip.compress(PLAIN.encode() + b"\n" * (40 << 20)), "unpacks past"),
    (zipped({"log.csv": PLAIN + "\n" * (40 << 20)}), "unpacks past the limit"),
    (zipped({"log.csv": PLAIN})[:-30], "zip archive or workbook is damaged"),
    (PLAIN + "130,3.7,5 W\n", "row 5: '5 w' in column 'Current / A'"),
    ("time,Pack Voltage (2mV),current\n0,3456,1\n", "--voltage-unit"),
    (b"PAR1 and nothing more", "damaged"),
    (b"PK\3\4 and nothing more", "damaged"),
    (b"BIO-LOGIC MODULAR FILE", "export it"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_defects_and_ambiguities_are_named(write, content, message):
    with pytest.raises(LogError, match=rf"log\.dat.*{message}"):
        read_log(write(content))


def test_bad_values_and_repeated_times_are_kept_with_a_note(write):
    log = open_log(write(PLAIN + "120,,0\n121,8.4,0\n"))
    assert_array_equal(log.recordings()[0].voltage_v, [*VOLTAGE, np.nan, 8.4])
    assert log.notes == ["voltage is missing on row 5", "voltage is implausible on row 6"]


def test_options_override(write):
    path = write("a;b;c;d\n0;3.700;0;77\n1;3.650;1.500;77\n2;3.750;-1.500;77\n")
    columns = {"time_column": "a", "voltage_column": "b", "current_column": "3", "temperature_column": "d"}
    units = {"time_unit": "min", "voltage_unit": "mV", "current_unit": "mA", "temperature_unit": "F"}
    recording = read_log(path, ReadOptions(**columns, **units, decimal=",", current_sign="discharge-positive"))
    assert_plain(recording)
    assert_allclose(recording.temperature_c, 25)


def test_a_defect_can_be_kept(write):
    log = open_log(write(PLAIN + "10,3.7,0\n"), ReadOptions(keep_defects=True))
    assert log.recordings()[0].time_s[-1] == 10
    assert "time goes back" in log.notes[0]


def test_reference_and_connected_sensor(write):
    recording = read_log(write("t,V,I,T1 (K),T2 (K),SoC\n0,3.7,0,9999,298.15,80%\n"))
    assert_allclose([recording.temperature_c[0], recording.soc[0]], [25, 0.8])


def rows(current, voltage):
    return "".join(f"{t},{v:.4f},{i}\n" for t, (v, i) in enumerate(zip(voltage, current, strict=True)))


def test_sign_follows_the_voltage_unless_bdf_prescribes_it(write):
    current = np.tile([0, -2.0, 1.0], 10)
    body = rows(-current, 3.7 + 0.05 * current)
    assert_array_equal(read_log(write("time,voltage,current\n" + body)).current_a, current)
    log = open_log(write(BDF + body))
    assert_array_equal(log.recordings()[0].current_a, -current)
    assert "--current-sign" in log.notes[0]


@pytest.mark.parametrize("written_sign", [1, -1])
def test_a_constant_voltage_hold_is_a_charge(write, written_sign):
    current = 2 * 0.7 ** np.arange(15)
    body = rows(written_sign * current, 4.2 - 0.004 * current)
    assert_allclose(read_log(write("time,voltage,current\n" + body)).current_a, current)


def test_a_fading_current_at_no_charge_voltage_is_said_to_have_no_known_sign(write):
    current = 2 * 0.7 ** np.arange(15)
    log = open_log(write("time,voltage,current (A)\n" + rows(current, 3.8 - 0.001 * current)))
    assert_allclose(log.recordings()[0].current_a, current)
    assert "--current-sign" in log.notes[-1]


def test_a_slow_rise_under_a_noisy_current_shows_the_sign(write):
    current = 5 + 0.2 * np.sin(np.arange(200))
    body = rows(-current, np.linspace(3.55, 3.62, 200))
    assert_allclose(read_log(write("time,voltage,current\n" + body)).current_a, current)


def test_a_state_that_only_names_charging_shows_a_reversed_current(write):
    text = "t,V,I,Status\n0,3.7,-9,Charging\n1,3.7,30,Not charging\n2,3.7,-5,Not charging\n"
    assert_array_equal(read_log(write(text)).current_a, [9, -30, 5])


def test_unsigned_current_is_a_defect_but_a_sensor_offset_is_not(write):
    falling = np.linspace(4.2, 3.0, 50)
    with pytest.raises(LogError, match="unsigned"):
        read_log(write(BDF + rows([1.0] * 100, [*falling[::-1], *falling])))
    recovering = 3.5 - 0.5 * np.exp(-np.arange(50) / 8)
    assert len(read_log(write(BDF + rows([-1.0] * 50 + [-0.1] * 50, [*falling, *recovering])))) == 100


def test_fleet(write):
    path = write("cell_id,time_s,voltage_v,current_a\n007,5,3.7,0\n7,0,3.5,0\n007,6,3.8,0\n")
    assert {cell.name: list(cell.voltage_v) for cell in read_cells(path)} == {"007": [3.7, 3.8], "7": [3.5]}
    with pytest.raises(LogError, match="fleet"):
        read_log(path)


def test_long_logs_come_in_chunks_with_true_row_numbers(write, small_blocks):
    small_blocks()
    text = BDF + rows([0] * 2000, [3.7] * 2000)
    log = open_log(write(text))
    chunks, shares = zip(*((chunk, log.share_read) for chunk in log.chunks()), strict=True)
    assert_array_equal(np.concatenate([chunk.time_s for chunk in chunks]), np.arange(2000))
    assert shares[0] < 0.1 < 0.9 < shares[-1]
    log = open_log(write(text + "\n5,3.7,0\n"))
    with pytest.raises(LogError, match="row 2003: time goes back"):
        list(log.chunks())


def test_vendors_exports(shared_data):
    for expected in json.loads((shared_data / "formats/expected.json").read_text()):
        log = open_log(shared_data / "formats" / expected["file"], ReadOptions(keep_defects=True))
        (cell,) = log.recordings()
        extremes = [extreme(column) for column in (cell.voltage_v, cell.current_a) for extreme in (np.min, np.max)]
        keys = ("rows", "t_first_s", "t_last_s", "v_min_V", "v_max_V", "i_min_A", "i_max_A")
        assert_allclose([len(cell), *cell.time_s[[0, -1]], *extremes], [expected[key] for key in keys], atol=1e-9)
        assert any("defect" in note for note in log.notes) == expected["expected_to_be_flagged"], expected["file"]
