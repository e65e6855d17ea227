"""All that a user's program can lean on, as facts about subjects: "cellgauge worker --prefix" has "default 'cells'".

Each fact is an offer, which may be added but never withdrawn. One that begins with `REQUIRES` is a demand on the user,
which may be dropped but never added. Each release's `surface.json` holds what these functions said of it.
"""

import dataclasses
import enum
import inspect
import json
import pkgutil
import subprocess
import sys
import warnings
from contextlib import suppress

import click
import numpy as np
from click.testing import CliRunner
from msgspec.structs import replace

import cellgauge
from cellgauge.cli import cli
from estimators import registry
from estimators.packs.simulator import Fault
from streams.kafka.topics import Topics
from streams.metrics.worker import Metrics
from streams.stages.observer import BatchReport
from tests.brokers import ROOT
from tests.cellgauge.files import HEADER
from tests.clients import finding, pack, soc, soh
from tests.streams import pipeline

REQUIRES = "requires "
PUBLIC = {
    "cellgauge": " ".join(cellgauge.__all__),
    "estimators.errors": "CellgaugeError DataError ModelError StateError",
    "estimators.estimator": "Estimator",
    "estimators.flags": "Flag SENSOR_FAULTS flag_names",
    "estimators.health": "Evidence Reason with_entropy",
    "estimators.interface": "Estimates Floats Ints Method Model Part Recording Report Samples Steps floats",
    "estimators.registry": "CHEMISTRIES DEFAULT Entry REGISTRY method_class",
    "estimators.training": "fit",
}
CAPACITIES = {"cycle": [0, 100, 250, 400], "capacity_ah": [2.012, 1.974, 1.941, 1.902]}


def breaches(released, present):
    """What a program written against the `released` facts could trip over. Both map subjects to their facts."""
    found = []
    for subject, facts in released.items():
        if subject not in present:
            found.append(f"{subject} is gone")
            continue
        before, now = set(facts), set(present[subject])
        found += [f"{subject} lost: {fact}" for fact in sorted(before - now) if not fact.startswith(REQUIRES)]
        found += [f"{subject} now {fact}" for fact in sorted(now - before) if fact.startswith(REQUIRES)]
    return found


def _default(value):
    """None and False mean "not given", and what the product does then is its own affair."""
    return [f"default {value!r}"] if isinstance(value, str | int | float) and value is not False else []


def _with_subcommands(name, command):
    yield name, command
    context = click.Context(command)
    for each in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from _with_subcommands(f"{name} {each}", command.get_command(context, each))


def commands(_):
    found = {}
    for name, command in _with_subcommands("cellgauge", cli):
        found[name] = []
        for parameter in command.params:
            is_option = isinstance(parameter, click.Option)
            label = max(parameter.opts, key=len) if is_option else "ARGUMENT"
            found[name] += [REQUIRES + label] * parameter.required
            facts = [f"choice {choice}" for choice in getattr(parameter.type, "choices", ())]
            facts += ["in any case"] * (not getattr(parameter.type, "case_sensitive", True))
            facts += ["takes many"] * (parameter.multiple or parameter.nargs < 0) + _default(parameter.default)
            if is_option:
                variables = [parameter.envvar] if isinstance(parameter.envvar, str) else parameter.envvar or ()
                facts += [f"variable {variable}" for variable in variables]
                facts.append("a switch" if parameter.is_flag else "takes a value")
            for spelling in [*parameter.opts, *parameter.secondary_opts] if is_option else [label]:
                found[f"{name} {spelling}"] = facts
    return found


def python(_):
    found = {}
    for module, names in PUBLIC.items():
        for name in names.split():
            with suppress(ImportError, AttributeError):  # `breaches` tells of it
                found |= _described(f"{module}.{name}", pkgutil.resolve_name(f"{module}:{name}"))
    found["estimators.registry.REGISTRY"] = [f"holds {name}" for name in registry.REGISTRY]
    found["estimators.registry.CHEMISTRIES"] = [f"holds {name}" for name in registry.CHEMISTRIES]
    found["cellgauge.flag_names"] += [f"spells {flag.value} {cellgauge.flag_names(flag)}" for flag in cellgauge.Flag]
    found["cellgauge.finding_names"] += [
        f"spells {each.value} {cellgauge.finding_names(each)}" for each in cellgauge.Finding
    ]
    found["cellgauge"] = ["has __version__"] * hasattr(cellgauge, "__version__")
    model = cellgauge.starter_model("nmc", 2.5)
    for made in (cellgauge.Estimator(model), cellgauge.HealthEstimator(model)):
        found[f"cellgauge.{type(made).__name__}"] += [f"has {name}" for name in _attributes(made)]
    found |= _described("Model.envelope", type(model.envelope))
    return found | _described("what simulate gives", type(cellgauge.simulate(1)))


def returned(_):
    """The types that calls give. Nobody imports or builds these, so they may move, and their constructors change."""
    model, log = cellgauge.starter_model("nmc", 2.5), _pack_log()
    estimates, reserve, compared = cellgauge.estimate_pack(log, model)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that the reference is a count
        evaluation = cellgauge.evaluate([cellgauge.simulate(200, initial_soc=0.8).recording], model, ["coulomb"])
    estimator = cellgauge.Estimator(model)
    stepped = estimator.advance(estimator.start(), log.samples)

    found = {}
    for subject, made in (("PackEstimates", reserve), ("CellTable", compared.cells), ("Event", compared.events[0])):
        found |= _described(subject, type(made))
        found[subject] = [fact for fact in found[subject] if fact.startswith(("has ", "unpacks "))]
    documented = {
        "Stepped": (stepped, "states estimates steps capacity_ah capacity_std_ah family sample_families"),
        "PackLog": (compared, "events times_s history labels cells compared findings to_pandas events_to_pandas"),
        "Evaluation": (evaluation, "ranking logs notes to_pandas"),
        "Evaluation.logs": (evaluation.logs[0], "recording scores health flags reference"),
    }
    for subject, (made, names) in documented.items():
        found[subject] = [f"has {name}" for name in names.split() if hasattr(made, name)]

    frames = {
        "Estimates.to_pandas": estimates.to_pandas(),
        "HealthEstimates.to_pandas": cellgauge.estimate_health(log, model).to_pandas(),
        "PackEstimates.to_pandas": reserve.to_pandas(),
        "CellTable.to_pandas": compared.cells.to_pandas(),
        "PackLog.events_to_pandas": compared.events_to_pandas(),
        "Evaluation.to_pandas": evaluation.to_pandas(),
        "Forecasts.to_pandas": cellgauge.forecast(CAPACITIES, 2.0).to_pandas(),
    }
    for call, frame in frames.items():
        found[f"what {call} gives"] = [f"index {frame.index.name}", *(f"column {name}" for name in frame)]
    return found


def _pack_log():
    """Long enough for a finding."""
    log = pipeline.pack(Fault(3, resistance=1.8))[:300]
    log.cell_voltages_v[200:, 5] -= 0.5
    return log


def _described(subject, thing):
    if isinstance(thing, enum.IntFlag):
        return {subject: [f"holds {flag.name}" for flag in thing]}
    if inspect.isroutine(thing):
        return {subject: _signature(thing)}
    if not inspect.isclass(thing):
        return {subject: _default(thing)}
    if issubclass(thing, enum.Enum):
        return {subject: [f"{name} is {flag.value}" for name, flag in thing.__members__.items()]}
    if issubclass(thing, Exception):
        return {subject: [f"is a kind of {base.__name__}" for base in thing.__mro__[1:-2]]}
    names = _attributes(thing)
    facts = [*_signature(thing), *(f"has {name}" for name in names)]
    facts += [f"{REQUIRES}a subclass to define {name}" for name in sorted(getattr(thing, "__abstractmethods__", ()))]
    if issubclass(thing, tuple):
        facts.append(f"unpacks into {' '.join(thing._fields)}")
    methods = {name: getattr(thing, name, None) for name in names}
    methods = {name: each for name, each in methods.items() if inspect.isfunction(each) or inspect.ismethod(each)}
    return {subject: facts} | {f"{subject}.{name}": _signature(method) for name, method in methods.items()}


def _attributes(thing):
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    public = {name for name in (*dir(thing), *fields) if not name.startswith("_") or name in ("__len__", "__getitem__")}
    return sorted(public - set(dir(tuple) if inspect.isclass(thing) and issubclass(thing, tuple) else ()))


def _signature(function):
    facts = []
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        facts += [f"takes {name}="] * (parameter.kind is not parameter.POSITIONAL_ONLY)
        facts += [f"takes {name} in place {place}"] * (parameter.kind is not parameter.KEYWORD_ONLY)
        facts += [REQUIRES + name] * (parameter.default is parameter.empty)
        facts += [f"{name} has {default}" for default in _default(parameter.default)]
    return facts


def messages(folder):
    subprocess.run([sys.executable, "-m", "streams.schemas", folder], check=True, cwd=ROOT)
    topics, api = Topics(), json.loads((folder / "asyncapi.json").read_text(encoding="utf-8"))
    found = {f"file {path.name}": [] for path in folder.iterdir()} | {f"group {topics.group}": []}
    found |= {f"topic {name}": [] for name in topics.configs()}
    for channel in api["channels"].values():
        found[f"topic {channel['address'].format(prefix='cells')}"] = [f"carries {k}" for k in channel["messages"]]
    for kind, schema in api["components"]["schemas"].items():
        is_input = kind in api["channels"]["samples"]["messages"]
        found[f"message {kind}"] = [(REQUIRES if is_input else "always has ") + name for name in schema["required"]]
        for name, field in schema["properties"].items():
            # An input may come to take more types; an output must keep to those that its readers know.
            types = _types(field)
            facts = [f"takes {each}" for each in types] if is_input else [f"is {' or '.join(types)}"]
            found[f"message {kind}.{name}"] = facts + [f"may be {value}" for value in field.get("enum", ())]
    return found


def _types(schema):
    if "anyOf" in schema:
        return sorted(name for each in schema["anyOf"] for name in _types(each))
    if "$ref" in schema:
        return [schema["$ref"].rpartition("/")[2]]
    if inner := schema.get("items") or schema.get("additionalProperties"):
        return [f"{schema['type']} of {name}" for name in _types(inner)]
    return [schema.get("type", "string")]  # an enumeration names no type


def metrics(_):
    worker = Metrics()
    health, table = replace(soh("a"), rul_days=400.0), pack("p", ("low_capacity",))
    table = replace(table, time_to_empty_s=60.0, cells=[cell for cell in table.cells if cell.findings])
    made = [finding("p", "low_capacity")]
    worker.batch(BatchReport("soc", soc=[soc("a")], soh=[health], packs={"p": table}, findings=made))
    worker.lag("soc", {0: 1})
    found = {}
    for family in worker.registry.collect():
        for sample in family.samples if family.name.startswith("cellgauge_") else ():
            labels = [f"{label}={value}" for label, value in sample.labels.items()]
            found[sample.name] = list(dict.fromkeys([*found.get(sample.name, [f"a {family.type}"]), *labels]))
    return found


def results(folder):
    """The columns of the files that the commands write, and the keys of `evaluate --json`."""

    def run(*arguments):
        done = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    def columns(path):
        header = path.read_text(encoding="utf-8").partition("\n")[0]
        return [f"column {place} is {name}" for place, name in enumerate(header.split(","))]

    drive, found = cellgauge.simulate(200, initial_soc=0.8).recording, {}
    table = zip(drive.time_s, drive.voltage_v, drive.current_a, drive.temperature_c, drive.soc, strict=True)
    rows = [",".join(map(str, row)) for row in table]
    (folder / "cell.csv").write_text("\n".join([",".join(HEADER), *rows]))
    fleet = [f"{name},{row}" for row in rows for name in "ab"]
    (folder / "fleet.csv").write_text("\n".join([",".join(["cell_id", *HEADER]), *fleet]))
    model = ("--chemistry", "nmc", "--capacity", 2.5, "--estimator", "coulomb")
    for name in ("cell.csv", "fleet.csv"):
        run("estimate", folder / name, *model, "--out", folder / "estimate")
        run("convert", folder / name, "--out", folder / "convert" / name)
        found |= {f"{command} {name}": columns(folder / command / name) for command in ("estimate", "convert")}

    log = _pack_log()
    header = ",".join([*HEADER[:3], *(f"cell_{number + 1}_v" for number in range(log.cells_in_series))])
    table = np.column_stack((log.time_s, log.voltage_v, log.current_a, log.cell_voltages_v))
    rows = [",".join(map(str, row)) for row in table]
    (folder / "pack.csv").write_text("\n".join([header, *rows]))
    fleet = [f"{name},{row}" for row in rows for name in "ab"]
    (folder / "packs.csv").write_text("\n".join([f"cell_id,{header}", *fleet]))
    for name in ("pack", "packs"):
        run("estimate", folder / f"{name}.csv", *model, "--out", folder / "estimate")
        run("convert", folder / f"{name}.csv", "--out", folder / "convert" / f"{name}.csv")
        found[f"convert {name}.csv"] = columns(folder / "convert" / f"{name}.csv")
        found |= {f"estimate {path.name}": columns(path) for path in sorted(folder.glob(f"estimate/{name}.*"))}

    run("sample", "--out", folder / "sample")
    found |= {f"sample {path.name}": columns(path) for path in sorted(folder.glob("sample/*"))}
    run("forecast", folder / "sample" / "capacities.csv", "--capacity", 2.5, "--out", folder / "life.csv")
    found["forecast"] = columns(folder / "life.csv")
    return found | {"evaluate --json": _keys(json.loads(run("evaluate", folder / "cell.csv", *model, "--json")))}


def _keys(node, path="has "):
    if isinstance(node, list):
        return _keys(node[0], path) if node else []
    if not isinstance(node, dict):
        return []
    return [key for name, value in node.items() for key in (path + name, *_keys(value, f"{path}{name}."))]


PARTS = {part.__name__: part for part in (commands, python, returned, messages, metrics, results)}
"""Each takes an empty folder, and gives the facts by subject."""
