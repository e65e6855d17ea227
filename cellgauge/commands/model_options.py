"""The options that choose a model and an estimator."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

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

estimator_option = click.option(
    "--estimator", type=click.Choice(list(REGISTRY)), default=DEFAULT, metavar="NAME", help=f"{', '.join(REGISTRY)}."
)
initial_soc_option = click.option(
    "--initial-soc", type=Finite(0, 1), help="SoC at the first sample: a strong hint, which the voltage may refute."
)
end_of_life_option = click.option(
    "--end-of-life",
    type=Finite(0, 1, min_open=True, max_open=True),
    default=0.7,
    help="The SoH at which remaining life is zero.",
)


def starter_options(command: Command) -> Command:
    """Add `chemistry` and `capacity`."""
    chemistry = click.option(
        "--chemistry",
        type=click.Choice(CHEMISTRIES, case_sensitive=False),
        help="Use a starter model in place of --model; needs --capacity.",
    )
    capacity = click.option("--capacity", type=CAPACITY, metavar="AH", help="The cell's rated capacity.")
    return chemistry(capacity(command))


def model_options(command: Command) -> Command:
    """Add `model_dir`, `chemistry` and `capacity`, which `chosen_model` takes."""
    folder = click.option(
        "--model", "model_dir", type=click.Path(path_type=Path), metavar="DIR", help="A model from `cellgauge fit`."
    )
    return folder(starter_options(command))


def chosen_model(model_dir: Path | None, chemistry: str | None, capacity: float | None) -> "Model":
    if model_dir is not None and chemistry is not None:
        raise click.UsageError("give either --model or --chemistry, not both")
    if model_dir is not None:
        from estimators.models.store import load_model

        model = load_model(model_dir)
        if capacity is not None and not math.isclose(capacity, model.capacity_ah):
            raise click.UsageError(f"--capacity goes with --chemistry; this model is for {model.capacity_ah:g} Ah")
        return model
    if chemistry is None or capacity is None:
        raise click.UsageError(f"give --model DIR, or --chemistry {'|'.join(CHEMISTRIES)} with --capacity AH")
    from estimators.models.starter import starter_model

    return starter_model(chemistry, capacity)
