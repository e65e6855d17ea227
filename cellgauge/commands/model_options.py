"""The options that choose a model and an estimator."""

import math
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import click

from estimators.registry import CHEMISTRIES, DEFAULT, REGISTRY

if TYPE_CHECKING:
    from estimators.model import Model

Command = TypeVar("Command", bound=Callable[..., Any])


class Finite(click.FloatRange):
    """A range that refuses NaN and infinity too, which click lets through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = float(super().convert(value, param, ctx))
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class _Series(click.ParamType):
    """A count of cells in series. Its limit is looked up late, so that `--help` need not load NumPy."""

    name = "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        from estimators.interface import MAX_CELLS_IN_SERIES

        return int(click.IntRange(1, MAX_CELLS_IN_SERIES).convert(value, param, ctx))


CAPACITY, SERIES = Finite(0, min_open=True), _Series()
_FILE = click.Path(exists=True, dir_okay=False)

estimator_option = click.option(
    "--estimator", type=click.Choice(list(REGISTRY)), default=DEFAULT, metavar="NAME", help=f"{', '.join(REGISTRY)}."
)
initial_soc_option = click.option(
    "--initial-soc", type=Finite(0, 1), help="SoC at the first sample: a strong hint, which the voltage may refute."
)
initial_soh_option = click.option(
    "--initial-soh",
    type=Finite(0.05, 1.5),
    help="SoH at the first sample, as a fraction: 1 for a new battery. Strong evidence, which the log may refute.",
)
end_of_life_option = click.option(
    "--end-of-life",
    type=Finite(0, 1, min_open=True, max_open=True),
    default=0.7,
    help="The SoH at which remaining life is zero.",
)


class Starter(NamedTuple):
    """What stands in for a fitted model: the one option that was given, and its value."""

    option: str
    value: str

    @property
    def name(self) -> str:
        return self.value if self.option == "chemistry" else Path(self.value).stem

    def model(self, capacity: float | None) -> "Model":
        from estimators.models.starter import curve_starter, starter_model

        if self.option == "bpx":
            from cellgauge.logs.bpx import read_bpx

            cell = read_bpx(self.value)
            return curve_starter(cell.soc, cell.voltage_v, capacity or cell.capacity_ah, at_rest=True)
        if capacity is None:
            raise click.UsageError(f"give --model DIR, or --{self.option} with --capacity AH")
        if self.option == "ocv":
            from cellgauge.logs.curves import read_curve

            return curve_starter(*read_curve(self.value), capacity)
        return starter_model(self.value, capacity)


def starter_options(command: Command) -> Command:
    """Add `starter`, from one of three options, and `capacity`."""

    @click.option(
        "--chemistry",
        type=click.Choice(CHEMISTRIES, case_sensitive=False),
        help="Use a starter model in place of --model; needs --capacity. auto finds the chemistry.",
    )
    @click.option("--ocv", type=_FILE, metavar="TABLE", help="Or a starter on this table of voltage against SoC.")
    @click.option("--bpx", type=_FILE, metavar="FILE", help="Or a starter on a Battery Parameter eXchange file.")
    @click.option("--capacity", type=CAPACITY, metavar="AH", help="The cell's rated capacity.")
    @wraps(command)
    def with_starter(**options: Any) -> Any:
        given = [Starter(name, value) for name in ("chemistry", "ocv", "bpx") if (value := options.pop(name))]
        if len(given) > 1:
            raise click.UsageError(f"give either --{given[0].option} or --{given[1].option}, not both")
        return command(starter=given[0] if given else None, **options)

    return cast(Command, with_starter)


def model_options(command: Command) -> Command:
    """Add `model_dir`, `starter` and `capacity`, which `chosen_model` takes."""
    folder = click.option(
        "--model", "model_dir", type=click.Path(path_type=Path), metavar="DIR", help="A model from `cellgauge fit`."
    )
    return folder(starter_options(command))


def chosen_model(model_dir: Path | None, starter: Starter | None, capacity: float | None) -> "Model":
    if model_dir is not None and starter is not None:
        raise click.UsageError(f"give either --model or --{starter.option}, not both")
    if model_dir is not None:
        from estimators.models.store import load_model

        model = load_model(model_dir)
        if capacity is not None and not math.isclose(capacity, model.capacity_ah):
            raise click.UsageError(f"--capacity goes with --chemistry; this model is for {model.capacity_ah:g} Ah")
        return model
    if starter is None:
        raise click.UsageError(f"give --model DIR, or --chemistry {'|'.join(CHEMISTRIES)} with --capacity AH")
    return starter.model(capacity)
