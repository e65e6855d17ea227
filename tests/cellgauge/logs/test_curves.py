"""Starters from a data sheet's curve and from a BPX file. The curves are made up."""

import json

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import cellgauge
from cellgauge.cli import cli
from estimators import simulator

SOC = np.linspace(0, 1, 21)
OCV_V = np.interp(SOC, simulator.OCV_SOC, simulator.OCV_V)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("curves")


def table(folder, header, along, voltage, separator=","):
    rows = (separator.join((f"{a:g}", f"{v:g}")) for a, v in zip(along, voltage, strict=True))
    text = "\n".join((header, *rows))
    (folder / "curve.csv").write_text((text.replace(".", ",") if separator == ";" else text) + "\n")
    return folder / "curve.csv"


def bpx(folder, negative="0.1 + 0.5 * exp(-20 * x)", positive=None):
    limits = {"Minimum stoichiometry": 0.1, "Maximum stoichiometry": 0.9}
    positive = positive or {"OCP [V]": {"x": [1, 0], "y": [3.5, 4.4]}, **limits}
    cell = {"Nominal cell capacity [A.h]": 2.5}
    parameters = {"Cell": cell, "Negative electrode": {"OCP [V]": negative, **limits}, "Positive electrode": positive}
    (folder / "cell.json").write_text(json.dumps({"Header": {"BPX": "1.0.0"}, "Parameterisation": parameters}))
    return folder / "cell.json"


@pytest.mark.parametrize(
    ("header", "along", "voltage", "separator"),
    [
        ("soc,ocv", SOC, OCV_V, ","),
        ("SoC (%);OCV (mV)", 100 * SOC, 1000 * OCV_V, ";"),
        ("DoD %,Voltage (V)", 100 - 100 * SOC, OCV_V, ","),
        ("Capacity (mAh),Voltage (V)", 2500 * (1 - SOC), OCV_V, ","),
    ],
)
def test_a_curve_reads_the_same_in_every_form(folder, header, along, voltage, separator):
    soc, voltage_v = cellgauge.read_curve(table(folder, header, along, voltage, separator))
    np.testing.assert_allclose([soc, voltage_v], [SOC, OCV_V], atol=1e-5)


def test_the_cells_own_curve_beats_its_chemistrys():
    log = simulator.simulate(2500, seed=2, initial_soc=0.5).recording[100:]
    log.voltage_v[:] += 0.08
    own = cellgauge.estimate(log, cellgauge.curve_starter(SOC, OCV_V + 0.08, 2.5, at_rest=True))
    usual = cellgauge.estimate(log, cellgauge.starter_model("nmc", 2.5))
    assert np.abs(own.soc - log.soc)[300:].mean() < min(0.03, np.abs(usual.soc - log.soc)[300:].mean() / 2)


@pytest.mark.parametrize(
    ("soc", "voltage_v", "cause"),
    [
        (SOC, OCV_V[::-1], "must rise"),
        (SOC[5:], OCV_V[5:], "reach from SoC 0 to 1"),
        (SOC, 4 * OCV_V, "one cell's"),
        (SOC[::10], OCV_V[::10], "at least 5"),
        (SOC, OCV_V[1:], "as many"),
    ],
)
def test_a_curve_that_is_no_cells_is_refused(soc, voltage_v, cause):
    with pytest.raises(cellgauge.CellgaugeError, match=cause):
        cellgauge.curve_starter(soc, voltage_v, 2.5)


def test_a_table_without_the_columns_is_refused(folder):
    with pytest.raises(cellgauge.CellgaugeError, match=r"curve\.csv.*needs one column for the voltage"):
        cellgauge.read_curve(table(folder, "a,b", SOC, OCV_V))


def test_bpx_gives_the_difference_of_the_electrodes(folder):
    cell = cellgauge.read_bpx(bpx(folder))
    filled = 0.1 + 0.8 * cell.soc
    np.testing.assert_allclose(cell.voltage_v, 4.4 - 0.9 * filled[::-1] - 0.1 - 0.5 * np.exp(-20 * filled))
    assert cell.capacity_ah == 2.5


def test_bpx_as_yaml_with_the_branches_of_a_hysteresis(folder):
    path = bpx(folder)
    plain, content = cellgauge.read_bpx(path), json.loads(path.read_text())
    electrode = content["Parameterisation"]["Positive electrode"]
    for way, sign in (("lithiation", "-"), ("delithiation", "+")):
        electrode[f"OCP ({way}) [V]"] = f"4.4 - 0.9 * x {sign} 0.02"
    electrode["OCP [V]"] = 0
    (folder / "cell.yaml").write_text(yaml.safe_dump(content))
    np.testing.assert_allclose(cellgauge.read_bpx(folder / "cell.yaml").voltage_v, plain.voltage_v)


def test_a_blend_fills_its_higher_material_first(folder):
    def material(ocp, amount):
        sizes = {"Surface area per unit volume [m-1]": amount, "Particle radius [m]": 1}
        limits = {"Minimum stoichiometry": 0, "Maximum stoichiometry": 1, "Maximum concentration [mol.m-3]": 1}
        return {"OCP [V]": ocp, **sizes, **limits}

    blend = {"Particle": {"high": material("4.2 - 0.2 * x", 1), "low": material("4.0 - 0.4 * x", 3)}}
    cell = cellgauge.read_bpx(bpx(folder, negative=0, positive=blend))
    np.testing.assert_allclose(cell.voltage_v, np.interp(cell.soc, [0, 0.75, 1], [3.6, 4.0, 4.2]), atol=1e-9)


@pytest.mark.parametrize(
    "text", ["open('made', 'w')", "x.real", "y + 1", "[x]", "1 / (x - x)", "(" * 5000, "9**9**9**9"]
)
def test_an_expression_is_arithmetic_or_refused(folder, text):
    with pytest.raises(cellgauge.CellgaugeError, match="is no BPX file"):
        cellgauge.read_bpx(bpx(folder, text))


@given(
    st.text("x0129.e+-*/() taxnhcosp", max_size=30)
    | st.none()
    | st.lists(st.floats())
    | st.dictionaries(st.sampled_from("xy"), st.lists(st.floats(), max_size=3))
)
def test_any_function_gives_a_finite_curve_or_a_named_error(folder, function):
    try:
        assert np.isfinite(cellgauge.read_bpx(bpx(folder, function)).voltage_v).all()
    except cellgauge.CellgaugeError as error:
        assert "cell.json" in str(error)  # noqa: PT017


@given(st.text('0123456789.,;%-e \n"mV', max_size=80))
def test_any_rows_give_a_curve_or_a_named_error(folder, rows):
    (folder / "any.csv").write_text("soc,ocv\n" + rows)
    try:
        assert np.isfinite(cellgauge.read_curve(folder / "any.csv")).all()
    except cellgauge.CellgaugeError as error:
        assert "any.csv" in str(error)  # noqa: PT017


def test_the_commands_take_each_kind_of_starter(folder, drive):
    columns = np.column_stack((drive.time_s, drive.voltage_v, drive.current_a))
    np.savetxt(folder / "drive.csv", columns, delimiter=",", header="time_s,voltage_v,current_a", comments="")

    def run(*options):
        return CliRunner().invoke(
            cli, ["estimate", *map(str, (folder / "drive.csv", "--out", folder / "out", *options))]
        )

    curve = table(folder, "soc,ocv", SOC, OCV_V)
    assert run("--ocv", curve, "--capacity", 2.5).exit_code == 0
    last = float((folder / "out/drive.csv").read_text().splitlines()[-1].split(",")[1])
    assert last == pytest.approx(drive.soc[-1], abs=0.04)
    assert run("--bpx", bpx(folder)).exit_code == 0
    assert "most like nmc" in run("--chemistry", "auto", "--capacity", 2.5).output
    assert "--ocv with --capacity" in run("--ocv", curve).output
    assert "not both" in run("--ocv", curve, "--chemistry", "nmc", "--capacity", 2.5).output


def test_a_curve_may_have_decimal_commas(tmp_path):
    (tmp_path / "curve.csv").write_text("SoC;OCV\n0,0;3,0\n0,5;3,7\n1,0;4,2\n")
    np.testing.assert_allclose(cellgauge.read_curve(tmp_path / "curve.csv"), [[0, 0.5, 1], [3.0, 3.7, 4.2]])
