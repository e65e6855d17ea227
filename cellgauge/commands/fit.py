import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from cellgauge.commands.log_options import log_options, read_whole
from cellgauge.commands.model_options import CAPACITY, initial_soh_option
from cellgauge.commands.store_options import jobs_option, report_tally
from estimators.registry import CHEMISTRIES, DEFAULT, REGISTRY
from streams.runtime.logs import printable

if TYPE_CHECKING:
    from cellgauge.logs import LogFile, ReadOptions

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_FEW_LOGS = 20


def _names(context: click.Context, option: click.Parameter, text: str | None) -> list[str] | None:
    names = None if text is None else [name.strip() for name in text.split(",")]
    for name in names or ():
        if name not in REGISTRY:
            raise click.BadParameter(f"there is no estimator {name!r}; choose from {', '.join(REGISTRY)}")
    return names


@click.command("fit")
@click.argument("logs", nargs=-1, metavar="LOG...", type=_FILE)
@click.option("--capacity", type=CAPACITY, metavar="AH", help="The cell's rated capacity.  [required]")
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="The model folder to write.  [required without --store]",
)
@click.option(
    "--store", metavar="S", help="Fit a type from the samples and tests in this store, which then uses the model."
)
@click.option("--type", "type_name", metavar="NAME", help="That type.")
@jobs_option
@click.option(
    "--estimators", metavar="A,B", callback=_names, help=f"Fit only these, such as {DEFAULT}.  [default: all]"
)
@click.option(
    "--form",
    type=click.Choice(["default", "paper"]),
    default="default",
    help="paper fits each learned method, and the window learner, as it was published.",
)
@click.option(
    "--gpr-taps", type=click.IntRange(1, 2), default=1, help="Earlier estimates that the recurrent GPRs feed back."
)
@click.option(
    "--xgboost-form",
    type=click.Choice(["history", "paper"]),
    default="history",
    help="The form of xgboost alone, in place of --form's.",
)
@click.option(
    "--health-method",
    type=click.Choice(["default", "entropy"]),
    default="default",
    help="entropy takes SoH and remaining life from the sample entropy of pulses or discharges (Hu et al., 2016).",
)
@click.option(
    "--checkups", multiple=True, type=_FILE, help="A file of check-up pulses to learn health from; repeatable."
)
@click.option(
    "--capacities",
    type=_FILE,
    help="Capacity tests of some of the batteries: cell, time_s or date, capacity_ah. With --checkups, the check-ups'.",
)
@initial_soh_option
@click.option("--peers", type=_FILE, help="A table of older cells' capacities over cycles, to forecast life by.")
@click.option(
    "--chemistry",
    type=click.Choice(CHEMISTRIES, case_sensitive=False),
    help="The starter that a fleet's model begins from [default: auto]; with no logs, the one to save.",
)
@click.option("--simulated", is_flag=True, help="Fit the demo's simulated cell, in place of logs and --capacity.")
@log_options
def command(
    logs: tuple[Path, ...],
    capacity: float | None,
    out: Path | None,
    store: str | None,
    type_name: str | None,
    jobs: int,
    estimators: list[str] | None,
    form: str,
    gpr_taps: int,
    xgboost_form: str,
    health_method: str,
    checkups: tuple[Path, ...],
    capacities: Path | None,
    initial_soh: float | None,
    peers: Path | None,
    chemistry: str | None,
    simulated: bool,
    read_options: "ReadOptions",
) -> None:
    """Fit a model of one cell type from its logs.

    Laboratory logs with no SoC column label themselves from their full and empty points, and those of cells as they
    age also train the health model. Field logs of one or many batteries teach the type's curve, resistances and
    ageing, and --capacities calibrates that. With no logs, it saves the starter of --chemistry.
    """
    from estimators.models.store import check_destination, save_model

    if store or type_name:
        others = logs or capacity or checkups or capacities or peers or simulated or health_method != "default"
        if others or not (store and type_name):
            raise click.UsageError(
                "--store and --type go together, and take the logs, capacities and tests from the store"
            )
        _fit_store(store, type_name, out, jobs, estimators or [DEFAULT], form, chemistry, initial_soh)
        return
    if out is None:
        raise click.UsageError("Missing option '--out'.")
    if simulated and (logs or capacity):
        raise click.UsageError("--simulated takes neither logs nor --capacity")
    if not (simulated or logs or checkups or peers or chemistry):
        raise click.UsageError("give at least one log, or --chemistry and --capacity to save a starter model")
    if not simulated and capacity is None:
        raise click.UsageError("Missing option '--capacity'.")
    if not (logs or simulated) and chemistry is None:
        given = "check-ups" if checkups else "peers"
        raise click.UsageError(f"{given} tell nothing of SoC: add logs, or --chemistry to use a starter model for it")
    if capacities and not (checkups or logs):
        raise click.UsageError("--capacities goes with logs, or with --checkups")
    if initial_soh and not logs:
        raise click.UsageError("--initial-soh goes with logs")
    if health_method == "entropy" and not (logs or checkups):
        raise click.UsageError("--health-method entropy needs --checkups, or logs of cells as they age")
    check_destination(out)

    from cellgauge.forecasting import read_peers
    from cellgauge.forecasting.reading import read_tests
    from cellgauge.logs.checkups import read_checkups
    from cellgauge.logs.sources import as_sources
    from cellgauge.output.progress import progress_bar
    from estimators import simulator, training
    from estimators.health import fit_checkups, with_entropy
    from estimators.life.stored import with_peers
    from estimators.methods.learning.forms import published_in, with_window_form
    from estimators.models.starter import starter_model

    capacity = capacity or simulator.CAPACITY_AH
    pulses = read_checkups(checkups, capacity, capacities) if checkups else []
    older = read_peers(peers, capacity, warn=_report) if peers else []
    if chemistry and not (logs or simulated):
        model, recordings = with_window_form(starter_model(chemistry, capacity), form), []
    else:
        recordings = simulator.laboratory() if simulated else []
        if health_method == "entropy":  # which reads them whole in any case
            recordings += [cell for log in logs for cell in read_whole(log, read_options)]
        sources = recordings or as_sources(logs, read_options, _log_reporter(len(logs)))
        lone_name = sources[0].name if len(sources) == 1 else None
        tests = (
            read_tests(capacities, capacity, read_options, lone_name, _report) if capacities and not checkups else []
        )
        options: training.Options = {
            "gpr-recurrent": {"taps": gpr_taps},
            "gpr-autoregressive": {"taps": gpr_taps},
            "xgboost": {} if _is_default("xgboost_form") else {"form": xgboost_form},
        }
        names = estimators or ([DEFAULT] if simulated else None)
        with progress_bar("Fitting") as progress:
            model = training.fit(
                sources, capacity, names, _report, options, chemistry or "auto",
                form=form, initial_soh=initial_soh, tests=tests, progress=progress,
            )  # fmt: skip
    if pulses:
        model = model.with_part("health", fit_checkups(model, pulses, _report))
    if health_method == "entropy":
        model = with_entropy(model, recordings, pulses, _report)
    if older:
        model = with_peers(model, older)
        _report(f"health: {len(older)} peers, followed down to SoH {min(peer.latest_soh() for peer in older):.0%}")
    save_model(model, out)
    if published := published_in(model):
        _report(f"in their published form: {', '.join(published)}")
    error = f"; voltage error {1000 * model.part('circuit').number('voltage_rmse_v'):.1f} mV RMS"
    click.echo(
        f"{click.format_filename(out)}: saved" + error * (bool(logs or simulated) and "fleet" not in model.parts)
    )


def _fit_store(
    store: str,
    name: str,
    out: Path | None,
    jobs: int,
    estimators: list[str],
    form: str,
    chemistry: str | None,
    initial_soh: float | None,
) -> None:
    from cellgauge.ingestion.running import Jobs, redo_battery
    from cellgauge.ingestion.storing import Settings
    from cellgauge.output.progress import progress_bar
    from cellgauge.store.database import Database
    from cellgauge.store.fitting import fleets_of, use_model
    from cellgauge.store.redoing import outdated
    from estimators import training
    from estimators.models.store import check_destination, save_model

    with closing(Database(store, create=False)) as database:
        fleets = fleets_of(database, name)
        if out and len(fleets) > 1:
            raise click.UsageError(
                f"{name!r} has {len(fleets)} rated capacities, and so as many models; leave out --out"
            )
        if out:
            check_destination(out)
        for fleet in fleets:
            with progress_bar("Fitting") as progress:
                model = training.fit(
                    fleet.sources, fleet.rated_ah, [*estimators, *fleet.estimators], _report, None,
                    chemistry or fleet.chemistry, form=form, initial_soh=initial_soh or fleet.initial_soh,
                    tests=fleet.tests, progress=progress,
                )  # fmt: skip
            use_model(database, name, model)
            if out:
                save_model(model, out)
        due, failed = outdated(database), False
        with Jobs(database, Settings(), jobs) as pool, progress_bar("Estimating again") as progress:
            for done, tally in enumerate(pool.map(redo_battery, due), 1):
                failed |= report_tally(replace(tally, lines=[]))
                progress(done / len(due))
    count = sum(len(fleet.sources) for fleet in fleets)
    whose = "its battery" if count == 1 else f"its {count:,} batteries"
    click.echo(printable(f"{database.name}: {name} has a new model, and the health of {whose} was worked out again"))
    if failed:
        raise SystemExit(1)


def _log_reporter(count: int) -> "Callable[[LogFile], None]":
    """Prints how each log was read. Of many, it leaves out the decisions that were printed already."""
    from cellgauge.output.progress import report_log

    printed: set[tuple[str, ...]] = set()

    def report(log: "LogFile") -> None:
        if count <= _FEW_LOGS or tuple(log.decisions) not in printed:
            report_log(log)
        else:
            for note in log.notes:
                _report(f"{log.path}: note: {note}")
        printed.add(tuple(log.decisions))

    return report


def _is_default(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) is ParameterSource.DEFAULT


def _report(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)  # a progress bar replaces sys.stderr, to stay below it
