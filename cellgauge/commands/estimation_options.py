"""The options that say what a pipeline estimates, for `worker` and `reprocess`."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cellgauge.commands.kafka_options import secret
from cellgauge.commands.model_options import (
    SERIES,
    Starter,
    chosen_model,
    end_of_life_option,
    estimator_option,
    starter_options,
)
from estimators.registry import REGISTRY

if TYPE_CHECKING:
    from estimators.model import Model
    from streams.runtime.launch import Estimation

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def estimation_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, and hand the command `estimation` in their place: a function that loads an `Estimation`."""

    @click.option(
        "--model",
        "models",
        multiple=True,
        metavar="[NAME=]DIR",
        help="A fitted model, named after its folder unless NAME is given. Repeat it for a mixed fleet; "
        "the first serves the cells that name none.",
    )
    @starter_options
    @click.option("--series", type=SERIES, metavar="N", help="Cells in series, for messages that do not say.")
    @estimator_option
    @click.option(
        "--also",
        type=click.Choice(list(REGISTRY)),
        multiple=True,
        metavar="NAME",
        help="Publish this estimator beside it.",
    )
    @end_of_life_option
    @click.option("--schema-registry", metavar="URL", help="Read samples in Avro, with their schemas from here.")
    @click.option(
        "--schema-registry-login-file", type=_FILE, help="USER:PASSWORD for it; or set CELLGAUGE_SCHEMA_REGISTRY_LOGIN."
    )
    @click.option(
        "--schema-registry-ca", type=_FILE, help="CA certificates (PEM) to trust there, in place of the system's."
    )
    @functools.wraps(command)
    def with_estimation(
        models: tuple[str, ...],
        starter: Starter | None,
        capacity: float | None,
        series: int | None,
        estimator: str,
        also: tuple[str, ...],
        end_of_life: float,
        schema_registry: str | None,
        schema_registry_login_file: Path | None,
        schema_registry_ca: Path | None,
        **options: Any,
    ) -> None:
        def estimation() -> "Estimation":
            loaded = _load(models, starter, capacity)

            from streams.kafka.registry import Registry
            from streams.runtime.launch import Estimation

            login = secret(schema_registry_login_file, "CELLGAUGE_SCHEMA_REGISTRY_LOGIN")
            registry = Registry(schema_registry, login, schema_registry_ca) if schema_registry else None
            return Estimation(loaded, list(dict.fromkeys((estimator, *also))), end_of_life, series, registry)

        command(estimation=estimation, **options)

    return with_estimation


def _load(models: tuple[str, ...], starter: Starter | None, capacity_ah: float | None) -> "dict[str, Model]":
    if not models:
        return {starter.name if starter else "": chosen_model(None, starter, capacity_ah)}

    from streams.messages.types import MAX_ID_LENGTH

    loaded = {}
    for option in models:
        named = None if Path(option).exists() else re.fullmatch(r"([^=/\\]+)=(.+)", option)
        folder = Path(named[2] if named else option).expanduser()
        name = named[1] if named else folder.absolute().name or "default"
        if name in loaded or len(name) > MAX_ID_LENGTH:
            raise click.UsageError(
                f"each model needs a name of its own, of at most {MAX_ID_LENGTH} characters, "
                f"which {name!r} is not; use --model NAME=DIR"
            )
        loaded[name] = chosen_model(folder, starter, capacity_ah)
    return loaded
