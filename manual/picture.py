"""`python -m manual.picture` draws docs/pack.png: the sample pack's charge, above two panels of `plot_pack`."""

import io

import pandas

import cellgauge
from cellgauge.output.intervals import Z_95
from cellgauge.output.panels import clock_of, dress
from cellgauge.sources.sample_files import FILES, PACK
from estimators.interface import PERCENT
from manual import ROOT

_INCHES, _DPI = (10, 6), 90
_COLOUR = "tab:green"  # the cells with findings are red and blue


def main() -> None:
    """Estimate the sample pack on a starter model, and save the picture."""
    content = next(each for each in FILES if each.name == "pack.csv").content()
    log = cellgauge.read_log(pandas.read_csv(io.BytesIO(content)))
    (soc, soc_std, _), _, pack = cellgauge.estimate_pack(log, cellgauge.starter_model("nmc", PACK.capacity_ah))
    figure, clock = cellgauge.plot_pack(pack), clock_of(log.time_s)
    charge, _, resistance, leak, _ = figure.axes
    handles, labels = charge.get_legend_handles_labels()
    charge.clear()
    low, high = (PERCENT * (soc + side * Z_95 * soc_std).clip(0, 1) for side in (-1, 1))
    band = charge.fill_between(clock.times, low, high, color=_COLOUR, alpha=0.25, linewidth=0)
    (line,) = charge.plot(clock.times, PERCENT * soc, color=_COLOUR)
    charge.set(xlim=resistance.get_xlim(), ylim=(0, PERCENT + 2))
    dress(charge, "SoC, %")
    charge.legend(
        [(band, line), *handles], ["pack, with its 95 % interval", *labels],
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0,
    )  # fmt: skip
    if grid := leak.get_gridspec():
        grid.set_height_ratios([1, 1, 1, 0.001, 0.25])
    leak.remove()
    resistance.tick_params(labelbottom=True)
    resistance.set_xlabel(clock.label)
    figure.suptitle(f"A simulated pack of {PACK.cells} cells: its charge, and each cell against the others")
    figure.set_size_inches(_INCHES)
    figure.savefig(ROOT / "docs" / "pack.png", dpi=_DPI)


if __name__ == "__main__":
    main()
