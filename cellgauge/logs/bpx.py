"""Reads a cell's open-circuit curve and capacity from a Battery Parameter eXchange (BPX) file.

A BPX function is a Python expression in x. It is parsed and worked out here, and never run as code.
"""

import ast
import codecs
import json
import operator
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cellgauge.logs.errors import LogError
from estimators.interface import Floats

LARGEST_BYTES, LONGEST_EXPRESSION = 50_000_000, 10_000
_SOC = np.linspace(0.0, 1.0, 401)
_FUNCTIONS = {"exp": np.exp, "tanh": np.tanh, "cosh": np.cosh}  # all that the standard allows
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_AMOUNT = ("Maximum concentration [mol.m-3]", "Surface area per unit volume [m-1]", "Particle radius [m]")
"""Their product is in proportion to the lithium that a material can hold."""


class BpxCell(NamedTuple):
    soc: Floats
    voltage_v: Floats
    capacity_ah: float


def read_bpx(path: str | os.PathLike[str]) -> BpxCell:
    """The open-circuit curve between the electrodes' stoichiometry limits, and the nominal capacity.

    Args:
        path: A BPX file, as JSON or YAML. Where an OCP is only a placeholder, the mean of its lithiation and
            delithiation branches is taken. Blended electrodes are understood.

    Returns:
        SoC from 0 to 1, the voltage there in V, and the capacity in Ah.

    Raises:
        LogError: The file is no BPX, or lacks a field that the curve needs.
    """
    try:
        if Path(path).stat().st_size > LARGEST_BYTES:
            raise ValueError(f"it is larger than {LARGEST_BYTES // 1_000_000} MB")
        parameters = _parsed(Path(path).read_bytes())["Parameterisation"]
        with np.errstate(all="ignore"):
            # A full cell has its negative electrode filled, and its positive one emptied.
            voltage_v = _potential_v(parameters, "Positive")[::-1] - _potential_v(parameters, "Negative")
        return BpxCell(_SOC, voltage_v, float(parameters["Cell"]["Nominal cell capacity [A.h]"]))
    except KeyError as error:
        cause = f"it lacks the field {error}"
    except (OSError, ValueError, TypeError, AttributeError, SyntaxError, RecursionError, OverflowError) as error:
        cause = str(error)
    raise LogError(f"{path}: is no BPX file that gives a voltage curve: {cause}")


def _parsed(content: bytes) -> Any:
    if content.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{"):
        return json.loads(content)
    import yaml

    try:
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(content, yaml.SafeLoader)):
            raise ValueError("it has YAML aliases, which could make it any size; write their values out")
        found = yaml.safe_load(content)
    except yaml.YAMLError as error:
        raise ValueError(f"it is neither JSON nor YAML: {' '.join(str(error).split())}") from None
    return found if isinstance(found, dict) else {}


def _ocp_v(material: dict[str, Any], own: dict[str, Any], side: str, x: Floats) -> Floats:
    """BPX 1 keeps the branches of a hysteresis with the material, and earlier files among the user's `own` fields."""
    branches = [
        material.get(f"OCP ({way}) [V]", own.get(f"{side} electrode {way} OCP [V]"))
        for way in ("lithiation", "delithiation")
    ]
    branches = [each for each in branches if each is not None]
    plain_v = _evaluate(material.get("OCP [V]", 0) if branches else material["OCP [V]"], x)
    return np.mean([_evaluate(each, x) for each in branches], axis=0) if branches and not np.ptp(plain_v) else plain_v


def _potential_v(parameters: dict[str, Any], side: str) -> Floats:
    """An electrode's potential from its least to its most filled state. A blend's materials share one potential."""
    electrode, own = parameters[f"{side} electrode"], parameters.get("User-defined") or {}
    materials = list(electrode.get("Particle", {"": electrode}).values())
    curves_v, amounts = [], []
    for material in materials:
        low, high = float(material["Minimum stoichiometry"]), float(material["Maximum stoichiometry"])
        curves_v.append(_ocp_v(material, own, side, low + _SOC * (high - low)))
        amounts.append((high - low) * np.prod([float(material[name]) for name in _AMOUNT]) if len(materials) > 1 else 1)
    if not np.isfinite(curves_v).all():
        raise ValueError("an OCP is not finite between its stoichiometry limits")
    if len(materials) == 1:
        return curves_v[0]
    rising_v = np.unique(-np.concatenate(curves_v))
    filled = [np.interp(rising_v, np.maximum.accumulate(-curve_v), _SOC) for curve_v in curves_v]
    return -np.interp(_SOC, np.average(filled, axis=0, weights=amounts), rising_v)


def _evaluate(function: Any, x: Floats) -> Floats:
    if isinstance(function, dict):
        order = np.argsort(points := np.asarray(function["x"], float))
        return np.interp(x, points[order], np.asarray(function["y"], float).reshape(points.shape)[order])
    if len(text := str(function)) > LONGEST_EXPRESSION:
        raise ValueError(f"an expression is longer than {LONGEST_EXPRESSION:,} characters")
    return _worked_out(ast.parse(text.strip(), mode="eval").body, x) + np.zeros_like(x)


def _worked_out(node: ast.expr, x: Floats) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id="x"):
            return x
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_worked_out(operand, x))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_worked_out(left, x), _worked_out(right, x))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_worked_out(argument, x))
    raise ValueError(
        f"an expression may hold numbers, x, + - * / ** and {', '.join(_FUNCTIONS)}, not {ast.unparse(node)[:60]!r}"
    )
