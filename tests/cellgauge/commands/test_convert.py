from click.testing import CliRunner

from cellgauge.cli import cli


def convert(tmp_path, text, *flags, out="out.csv"):
    (tmp_path / "log.csv").write_text(text)
    return CliRunner().invoke(cli, ["convert", str(tmp_path / "log.csv"), "--out", str(tmp_path / out), *flags])


def test_writes_bdf_and_says_what_it_decided(tmp_path):
    text = "cell_id,time,U/mV,I/mA,Chamber Temp\n=a,0,3700,-1500,25\nb,1,,0,25\n"
    result = convert(tmp_path, text, "--time-unit", "h")
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "Test Time / s,Voltage / V,Current / A,Ambient Temperature / degC,Cell ID",
        '0,3.7,-1.5,25,"\'=a"',
        '3600,,0,25,"b"',
    ]
    assert "voltage: 'U/mV' in mV" in result.stderr
    assert "note: voltage is missing on row 3" in result.stderr


def test_refuses_to_overwrite_its_input(tmp_path):
    result = convert(tmp_path, "t,V,I\n0,3.7,0\n", out="missing/../log.csv")
    assert result.exit_code == 1
    assert (tmp_path / "log.csv").read_text() == "t,V,I\n0,3.7,0\n"


def test_a_defect_is_named_and_nothing_is_written(tmp_path):
    result = convert(tmp_path, "t,V,I\n5,3.7,0\n1,3.7,0\n")
    assert result.exit_code == 1
    assert "log.csv, row 3: time goes back" in result.stderr
    assert not (tmp_path / "out.csv").exists()


def test_a_packs_cells_follow_its_voltage_and_read_back_alike(tmp_path):
    convert(tmp_path, "t,Cell 2 mV,Cell 1 mV,I (A)\n0,3710,3700,-1.5\n1,3700,65535,0\n")
    written = (tmp_path / "out.csv").read_text()
    assert written == "Test Time / s,Voltage / V,Current / A,cell_1_v,cell_2_v\n0,7.41,-1.5,3.7,3.71\n1,,0,,3.7\n"
    assert "cells in series: 2" in convert(tmp_path, written).stderr
    assert (tmp_path / "out.csv").read_text() == written
