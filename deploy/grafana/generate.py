"""Write the dashboards: `python deploy/grafana/generate.py`. Edit them here, not in the JSON files."""

import json
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

FOLDER = Path(__file__).parent / "dashboards"
SOURCE = models.DataSourceRef(type_val="prometheus", uid="prometheus")
STORE = models.DataSourceRef(type_val="grafana-postgresql-datasource", uid="store")
FRACTION = "percentunit"


def query(expression: str, legend: str = "", name: str = "A") -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(SOURCE).expr(expression).legend_format(legend).ref_id(name)


def sized(panel: Any, title: str, unit: str, width: int, height: int) -> Any:
    return panel.title(title).datasource(SOURCE).unit(unit).span(width).height(height)


def colours(base: str, *steps: tuple[float, str]) -> dashboard.ThresholdsConfig:
    levels = [models.Threshold(value, colour) for value, colour in ((None, base), *steps)]
    return dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(levels)


def newest() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def figure(title: str, expression: str, unit: str = "short", trouble: bool = False) -> stat.Panel:
    """`trouble` turns the figure red unless it is zero."""
    thresholds = colours("green", (1, "red")) if trouble else colours("text")
    panel = stat.Panel().with_target(query(expression).instant()).reduce_options(newest()).thresholds(thresholds)
    return sized(panel, title, unit, 4, 4)


def graph(title: str, unit: str, lines: dict[str, str], width: int = 12) -> timeseries.Panel:
    """`lines` maps each legend to its query."""
    legend = common.VizLegendOptions().show_legend(True).display_mode(styles.LegendDisplayMode.LIST)
    panel = timeseries.Panel().legend(legend.placement(styles.LegendPlacement.BOTTOM))
    for index, (name, expression) in enumerate(lines.items()):
        panel.with_target(query(expression, name, chr(ord("A") + index)).range())
    return sized(panel, title, unit, width, 8)


def banded(title: str, unit: str, middle: str, low: str, high: str, width: int = 12) -> timeseries.Panel:
    return with_band(graph(title, unit, {"estimate": middle, "low": low, "high": high}, width))


def with_band(panel: timeseries.Panel) -> timeseries.Panel:
    """For series that are named estimate, low and high."""
    panel.color_scheme(dashboard.FieldColor().mode(models.FieldColorModeId.FIXED).fixed_color("blue"))
    edge = {"custom.lineWidth": 0, "custom.showPoints": "never"}
    for name, settings in (("low", edge), ("high", {**edge, "custom.fillBelowTo": "low", "custom.fillOpacity": 20})):
        panel.override_by_name(name, [models.DynamicConfigValue(*setting) for setting in settings.items()])
    return panel


def distribution(title: str, metric: str) -> bargauge.Panel:
    buckets = query(f"sum by (le) ({metric}_bucket)", "{{le}}").instant().format(PromQueryFormat.HEATMAP)
    panel = bargauge.Panel().with_target(buckets).orientation(styles.VizOrientation.VERTICAL)
    return sized(panel.min(0).reduce_options(newest()).thresholds(colours("blue")), title, "short", 12, 8)


def bars(expression: str, legend: str) -> bargauge.Panel:
    panel = bargauge.Panel().with_target(query(expression, legend).instant())
    return panel.orientation(styles.VizOrientation.HORIZONTAL).reduce_options(newest())


def lowest(title: str, metric: str, unit: str, thresholds: dashboard.ThresholdsConfig) -> bargauge.Panel:
    link = dashboard.DashboardLink("This cell").url(
        "/d/cellgauge-cell?var-cell=${__field.labels.cell_id:percentencode}"
    )
    panel = bars(f"sort(bottomk(10, min by (cell_id) ({metric})))", "{{cell_id}}").data_links([link])
    return sized(panel.min(0).thresholds(thresholds), title, unit, 8, 10)


def rate(metric: str, by: str) -> str:
    return f"sum by ({by}) (rate(cellgauge_{metric}[$__rate_interval]))"


def quantiles(metric: str) -> dict[str, str]:
    buckets = rate(f"{metric}_bucket", "agent, le")
    return {f"{{{{agent}}}} {share:.0%}": f"histogram_quantile({share}, {buckets})" for share in (0.5, 0.99)}


def cell(name: str) -> str:
    return f'max(cellgauge_cell_{name}{{cell_id="$cell"}})'


def interval(name: str) -> tuple[str, str, str]:
    half = f"1.96 * {cell(f'{name}_std')}"
    return cell(name), f"{cell(name)} - {half}", f"{cell(name)} + {half}"


def board(name: str, title: str, *panels: Any) -> dashboard.Dashboard:
    others = dashboard.DashboardLink("cellgauge").type(models.DashboardLinkType.DASHBOARDS).tags(["cellgauge"])
    made = dashboard.Dashboard(title).uid(f"cellgauge-{name}").tags(["cellgauge"]).link(others.keep_time(True))
    for number, panel in enumerate(panels, 1):
        made.with_panel(panel.id(number))
    return made.refresh("10s").time("now-30m", "now").readonly()


def fleet_overview() -> dashboard.Dashboard:
    return board(
        "fleet",
        "Fleet overview",
        figure("Cells", 'sum(cellgauge_cells_tracked{agent="soc"})'),
        figure("Mean SoC", "sum(cellgauge_fleet_soc_gsum) / sum(cellgauge_fleet_soc_gcount)", FRACTION),
        figure("Mean SoH", "sum(cellgauge_fleet_soh_gsum) / sum(cellgauge_fleet_soh_gcount)", FRACTION),
        figure("Under 10 % SoC", 'sum(cellgauge_fleet_soc_bucket{le="0.1"})', trouble=True),
        figure("Sensor faults", "sum(cellgauge_fleet_faulty_cells)", trouble=True),
        figure("Silent", "sum(cellgauge_fleet_silent_cells)", trouble=True),
        distribution("Cells by SoC, up to each bound", "cellgauge_fleet_soc"),
        distribution("Cells by SoH, up to each bound", "cellgauge_fleet_soh"),
        lowest("Lowest SoC", "cellgauge_cell_soc", FRACTION, colours("red", (0.1, "green"))).max(1),
        lowest("Lowest SoH", "cellgauge_cell_soh", FRACTION, colours("red", (0.75, "green"))).max(1),
        lowest("Fewest cycles left", "cellgauge_cell_rul_cycles", "short", colours("blue")),
        graph("Flagged samples a second", "short", {"{{flag}}": rate("flagged_samples_total", "flag") + " > 0"}, 24),
    )


def one_cell() -> dashboard.Dashboard:
    choice = dashboard.QueryVariable("cell").label("Cell").datasource(SOURCE)
    choice.query("label_values(cellgauge_cell_soc, cell_id)").sort(models.VariableSort.ALPHABETICAL_ASC)
    choice.description("Each worker has series for its worst cells only (--metrics-cells). The live page has all.")
    return board(
        "cell",
        "One cell",
        figure("SoC", cell("soc"), FRACTION),
        figure("SoC ±, 95 %", f"1.96 * {cell('soc_std')}", FRACTION),
        figure("SoH", cell("soh"), FRACTION),
        figure("Cycles left", cell("rul_cycles")),
        figure("Sensor fault", cell("sensor_fault"), "bool_yes_no", trouble=True),
        figure("Since its last message", cell("silent_seconds"), "s"),
        banded("State of charge, with its 95 % band", FRACTION, *interval("soc"), width=24),
        graph("Voltage", "volt", {"voltage": cell("voltage_volts")}),
        graph("Current; positive charges", "amp", {"current": cell("current_amperes")}),
        banded("State of health, with its 95 % band", FRACTION, *interval("soh")),
        banded("Cycles left, 5 to 95 %", "short", cell("rul_cycles"), cell("rul_cycles_low"), cell("rul_cycles_high")),
    ).with_variable(choice.refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED))


def pack_fleet() -> dashboard.Dashboard:
    def worst(title: str, expression: str, unit: str, thresholds: dashboard.ThresholdsConfig) -> bargauge.Panel:
        link = dashboard.DashboardLink("This pack").url(
            "/d/cellgauge-pack?var-pack=${__field.labels.cell_id:percentencode}"
        )
        ranked = f"sort_desc(topk(20, max by (cell_id) ({expression})))"
        return sized(bars(ranked, "{{cell_id}}").data_links([link]).thresholds(thresholds).min(0), title, unit, 12, 12)

    def having(finding: str) -> stat.Panel:
        expression = f'sum(cellgauge_fleet_pack_findings{{finding=~"{finding}"}})'
        return figure(finding.replace("_", " ").replace("|", " or ").capitalize(), expression, trouble=True)

    grave = ("abrupt_change", "self_discharge", "high_resistance", "low_capacity", "sensor_fault")
    return board(
        "packs",
        "Packs",
        figure("Packs", "sum(cellgauge_fleet_packs)"),
        *map(having, grave),
        worst(
            "Worst first: 0 has no finding, 7 an abrupt change",
            "cellgauge_pack_concern",
            "short",
            colours("green", (1, "yellow"), (3, "red")),
        ).max(8),
        worst("Widest range of SoC", "cellgauge_pack_soc_max - cellgauge_pack_soc_min", FRACTION, colours("blue")),
        graph("Packs with each finding", "short", {"{{finding}}": "sum by (finding) (cellgauge_fleet_pack_findings)"}),
        graph(
            "Findings made in an hour",
            "short",
            {"{{finding}}": "sum by (finding) (increase(cellgauge_findings_total[1h]))"},
        ),
    )


def one_pack() -> dashboard.Dashboard:
    def pack(name: str, by: str = "cell_id") -> str:
        return f'max by ({by}) (cellgauge_pack_{name}{{cell_id="$pack"}})'

    def cells(title: str, unit: str, name: str) -> timeseries.Panel:
        panel = graph(title, unit, {"cell {{cell}}": pack(f"cell_{name}", "cell")})
        return panel.description("The four worst cells. The live page and the packs topic have all.")

    choice = dashboard.QueryVariable("pack").label("Pack").datasource(SOURCE)
    choice.query("label_values(cellgauge_pack_concern, cell_id)").sort(models.VariableSort.ALPHABETICAL_ASC)
    findings = bars(pack("findings", "finding"), "{{finding}}").thresholds(colours("green", (1, "red"))).min(0)
    return board(
        "pack",
        "One pack",
        figure("Weakest cell", pack("weakest_cell")),
        figure("Lowest SoC", pack("soc_min"), FRACTION),
        figure("Highest SoC", pack("soc_max"), FRACTION),
        figure("Usable charge", pack("usable_ampere_hours"), "amph"),
        figure("Energy", pack("energy_watt_hours"), "watth"),
        figure("Time to empty", pack("time_to_empty_seconds"), "s"),
        figure("Power it can give", pack("max_discharge_watts"), "watt"),
        figure("Power it can take", pack("max_charge_watts"), "watt"),
        figure("Gain from balancing", pack("balancing_gain_watt_hours"), "watth"),
        figure("Gain from a new cell", pack("replacement_gain_watt_hours"), "watth"),
        figure("Pack fault", 'max(cellgauge_pack_findings{cell_id="$pack",finding="pack_fault"})', trouble=True),
        figure("Outliers", 'max(cellgauge_pack_findings{cell_id="$pack",finding="outlier"})', trouble=True),
        sized(findings, "Cells with each finding", "short", 12, 8),
        graph("State of charge", FRACTION, {"lowest cell": pack("soc_min"), "highest cell": pack("soc_max")}),
        cells("SoC against the pack", FRACTION, "soc_difference"),
        cells("Capacity against the pack", FRACTION, "capacity_ratio"),
        cells("Resistance against the pack", FRACTION, "resistance_ratio"),
        cells("Leak", "amp", "leak_amperes"),
    ).with_variable(choice.refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED))


def pipeline_health() -> dashboard.Dashboard:
    def mean(metric: str) -> str:
        return f"sum(cellgauge_{metric}_sum) / sum(cellgauge_{metric}_count)"

    def each_worker(title: str, unit: str, expression: str) -> timeseries.Panel:
        return graph(title, unit, {"{{instance}}": expression}, 8)

    through = {f"{{{{agent}}}} {way}": rate(f"samples_{way}_total", "agent") for way in ("in", "out")}
    return board(
        "pipeline",
        "Pipeline health",
        figure("Workers ready", "sum(cellgauge_ready)").thresholds(colours("red", (1, "green"))),
        figure("Lag, messages", "sum(cellgauge_lag_messages)"),
        figure("Rejected, last hour", "sum(increase(cellgauge_rejected_messages_total[1h]))", trouble=True),
        figure("Lost to retention, last hour", "sum(increase(cellgauge_lost_messages_total[1h]))", trouble=True),
        figure("Mean recovery", mean("recovery_seconds"), "s"),
        figure("Mean checkpoint", mean("checkpoint_seconds"), "s"),
        graph("Samples a second", "short", through),
        graph("Lag, messages", "short", {"{{agent}}": "sum by (agent) (cellgauge_lag_messages)"}),
        graph("Latency, from input to result", "s", quantiles("latency_seconds")),
        graph("Batch time", "s", quantiles("batch_seconds")),
        graph("Rejected messages a second", "short", {"{{reason}}": rate("rejected_messages_total", "reason")}),
        graph("Repeated messages a second", "short", {"{{agent}}": rate("repeated_messages_total", "agent")}),
        each_worker("Retrains a second", "short", rate("retrains_total", "instance")),
        each_worker("Time in retraining", FRACTION, rate("retrain_seconds_total", "instance")),
        each_worker("State written", "Bps", rate("checkpoint_bytes_total", "instance")),
        each_worker("Cells", "short", 'cellgauge_cells_tracked{agent="soc"}'),
        each_worker("CPU", FRACTION, 'rate(process_cpu_seconds_total{job="cellgauge"}[$__rate_interval])'),
        each_worker("Memory", "bytes", 'process_resident_memory_bytes{job="cellgauge"}'),
    )


class Sql:
    """A query of the store. The SDK has no builder for PostgreSQL's."""

    def __init__(self, text: str, form: str) -> None:
        self._fields = {"datasource": STORE, "refId": "A", "editorMode": "code", "rawQuery": True}
        self._fields |= {"format": form, "rawSql": " ".join(text.split())}

    def build(self) -> dict[str, Any]:
        return self._fields


def stored(panel: Any, title: str, unit: str, text: str, width: int = 12) -> Any:
    form = "table" if isinstance(panel, table.Panel) else "time_series"
    return sized(panel.with_target(Sql(text, form)), title, unit, width, 9).datasource(STORE)


def daily(columns: str, where: str = "cell_id IN (${battery:sqlstring})", grouping: str = "") -> str:
    """Time is that of each day's last sample, or the day itself where rows are grouped."""
    time = "day * 86400.0" if grouping else "time_s"
    return f"""SELECT {time} AS time, {columns} FROM days d JOIN batteries b ON b.id = d.battery
        WHERE dated AND {where} AND $__unixEpochFilter(time_s) {grouping} ORDER BY 1"""


def long_term_health() -> dashboard.Dashboard:
    def band(name: str, low: str, high: str) -> str:
        return daily(f"d.{name} AS estimate, {low} AS low, {high} AS high")

    def interval_of(name: str) -> str:
        return band(name, f"d.{name} - 1.96 * d.{name}_std", f"d.{name} + 1.96 * d.{name}_std")

    shares = {"estimate": 0.5, "low": 0.05, "high": 0.95}
    spread = ", ".join(f"percentile_cont({at}) WITHIN GROUP (ORDER BY d.soh) AS {name}" for name, at in shares.items())
    lowest = """SELECT cell_id AS battery, type, round((100 * soh)::numeric, 1) AS "SoH %",
        round((196 * soh_std)::numeric, 1) AS "± 95 %", round(equivalent_cycles::numeric) AS cycles
        FROM batteries WHERE soh IS NOT NULL AND NOT retired AND NOT misfit ORDER BY soh LIMIT 50"""
    holding = """SELECT cell_id AS battery, f ->> 0 AS cell, f ->> 1 AS finding, f ->> 4 AS severity, f ->> 5 AS action
        FROM batteries, json_array_elements(findings::json) f WHERE NOT retired
        ORDER BY array_position(ARRAY['urgent', 'service', 'watch'], f ->> 4), 1 LIMIT 200"""
    of_type = daily(spread, "type IN (${type:sqlstring}) AND NOT d.misfit", "GROUP BY day")
    life = band("rul_cycles", "d.rul_cycles_low", "d.rul_cycles_high")
    made = board(
        "health",
        "Long-term health",
        stored(table.Panel(), "Lowest SoH", "none", lowest),
        stored(table.Panel(), "Findings that hold", "none", holding),
        stored(with_band(timeseries.Panel()), "SoH of the type: median, and 5 to 95 %", FRACTION, of_type, 24),
        stored(with_band(timeseries.Panel()), "SoH, with its 95 % interval", FRACTION, interval_of("soh")),
        stored(with_band(timeseries.Panel()), "Growth of resistance", FRACTION, interval_of("resistance_growth")),
        stored(with_band(timeseries.Panel()), "Cycles left, 5 to 95 %", "short", life),
        stored(timeseries.Panel(), "Equivalent cycles", "short", daily("d.equivalent_cycles AS cycles")),
    )
    for name, text in (("type", "DISTINCT type FROM batteries"), ("battery", "cell_id FROM batteries")):
        choices = dashboard.QueryVariable(name).datasource(STORE).query(f"SELECT {text} ORDER BY 1")
        made.with_variable(choices.refresh(models.VariableRefresh.ON_DASHBOARD_LOAD))
    return made.refresh("5m").time("now-2y", "now")


def documents() -> dict[str, str]:
    boards = {
        "fleet": fleet_overview(),
        "cell": one_cell(),
        "packs": pack_fleet(),
        "pack": one_pack(),
        "pipeline": pipeline_health(),
        "health": long_term_health(),
    }
    return {
        f"{name}.json": json.dumps(made.build(), cls=JSONEncoder, indent=1, ensure_ascii=False) + "\n"
        for name, made in boards.items()
    }


if __name__ == "__main__":
    for file_name, text in documents().items():
        (FOLDER / file_name).write_text(text, encoding="utf-8")
