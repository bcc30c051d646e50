"""The manual's charts, each drawn from the demo's results by a function of the picture's name."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import duckdb
import matplotlib.pyplot as plt
import numpy as np
import polars as pl
from matplotlib.axes import Axes

BLUE, ORANGE, RED, GREY, GREEN = "#1f6aa5", "#e08a1e", "#b5332e", "#b4bac1", "#2e8b57"
STYLE = {
    "figure.figsize": (8, 3.3),
    "figure.constrained_layout.use": True,
    "savefig.dpi": 110,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "legend.frameon": False,
    "date.converter": "concise",
}


@dataclass(frozen=True)
class Demo:
    out: Path

    def sql(self, query: str) -> pl.DataFrame:
        with duckdb.connect(self.out / "fleet.duckdb", read_only=True) as connection:
            return connection.sql(query).pl()

    def lake(self, table: str, plant: str) -> pl.DataFrame:
        return pl.read_parquet(self.out / "lake" / table / f"plant={plant}/**/*.parquet", hive_partitioning=False)

    def day(self, plant: str, day: date) -> pl.DataFrame:
        """Its quarter hours of daylight, with the healthy power and the hour in standard time."""
        rows = self.lake("interval_records/intervals", plant).filter(pl.col("poa") > 5, day=day)
        rows = rows.join(self.lake("plant_survey/states", plant).select("time", "healthy_kw"), on="time")
        local = pl.col("time").dt.convert_time_zone("Etc/GMT+5")
        return rows.with_columns(hour=local.dt.hour() + local.dt.minute() / 60).sort("time")


Chart = Callable[[Demo, Axes], None]
CHARTS: dict[str, Chart] = {}


def chart(draw: Chart) -> Chart:
    CHARTS[draw.__name__.replace("_", "-")] = draw
    return draw


def draw_charts(demo: Demo, folder: Path) -> None:
    with plt.rc_context(STYLE):
        for name, draw in CHARTS.items():
            figure, axes = plt.subplots()
            draw(demo, axes)
            axes.set_title(f"{axes.get_title(loc='left')} (simulated)")
            if axes.get_legend_handles_labels()[0]:
                figure.legend(loc="outside lower center", ncols=4)
            figure.savefig(folder / f"{name}.png")
            plt.close(figure)


def _waterfall(axes: Axes, start: tuple[str, float], changes: dict[str, float], end: str) -> None:
    """From one total to another, in MWh. The axis is cut, so that small changes can be seen."""
    levels = start[1] + np.cumsum([0, *changes.values()])
    totals = axes.bar([0, len(levels)], levels[[0, -1]], color=BLUE)
    steps = axes.bar(range(1, len(levels)), list(changes.values()), bottom=levels[:-1])
    for bar, change in zip(steps, changes.values(), strict=True):
        bar.set_color(GREEN if change > 0 else ORANGE)
    axes.bar_label(totals, fmt="{:,.0f}", padding=2)
    axes.bar_label(steps, [f"{change:+,.0f}".replace("-", "−") for change in changes.values()], padding=2)
    axes.set_xticks(range(len(levels) + 1), [start[0], *changes, end], fontsize=9)
    axes.set(ylim=(levels.min() - 0.4 * np.ptp(levels), levels.max() + 0.15 * np.ptp(levels)), ylabel="MWh")


@chart
def regression(demo: Demo, axes: Axes) -> None:
    records = demo.lake("measured_capacity/test_records", "piedmont").filter(test="acceptance")
    used, dropped = records.filter(pl.col("dropped_by").is_null()), records.drop_nulls("dropped_by")
    test = demo.sql("FROM capacity_tests WHERE plant = 'piedmont' AND test = 'acceptance'").row(0, named=True)
    fit = demo.sql("FROM regressions WHERE plant = 'piedmont' AND test = 'acceptance' AND side = 'measured'")
    a1, a2, a3, a4 = fit.select("a1", "a2", "a3", "a4").fill_null(0).row(0)
    poa = np.linspace(*used["irradiance"].sort()[[0, -1]])
    axes.scatter(dropped["irradiance"], dropped["response"], 7, GREY, label="Filtered out")
    axes.scatter(used["irradiance"], used["response"], 7, BLUE, label="Used")
    power = poa * (a1 + a2 * poa + a3 * test["rc_t_ambient"] + a4 * test["rc_wind"])
    axes.plot(poa, power, color=ORANGE, label="Regression")
    axes.plot(test["rc_poa"], test["measured_kw"], "D", color=RED, label="At the reporting conditions")
    axes.set(title="Piedmont: the capacity test", xlabel="Irradiance, W/m²", ylabel="Power, kW")


@chart
def iec_correction(demo: Demo, axes: Axes) -> None:
    records = demo.lake("measured_capacity/test_records", "piedmont")
    details = demo.lake("measured_capacity/test_details", "piedmont")
    used = records.join(details, on=["test", "time"]).filter(pl.col("dropped_by").is_null(), test="acceptance-iec")
    (target,) = demo.sql("SELECT target_kw FROM capacity_tests WHERE test = 'acceptance-iec'").row(0)
    axes.scatter(used["irradiance"], used["power"], 7, GREY, label="Measured")
    axes.scatter(used["irradiance"], used["corrected"], 7, BLUE, label="Corrected to the target conditions")
    axes.axhline(target, color=ORANGE, label="Target")
    axes.set(title="Piedmont: the test by correction factors", xlabel="Irradiance, W/m²", ylabel="Power, kW")


@chart
def uncertainty(demo: Demo, axes: Axes) -> None:
    lines = demo.sql("FROM uncertainty_budget WHERE plant = 'piedmont' AND test = 'acceptance' ORDER BY u95_pct")
    total = np.sqrt((lines["u95_pct"] ** 2).sum())
    bars = axes.barh([*lines["source"], "All, in quadrature"], [*lines["u95_pct"], total], color=BLUE)
    bars[-1].set_color(ORANGE)
    axes.bar_label(bars, fmt="{:.2f}", padding=3)
    axes.set(title="Piedmont: the uncertainty budget", xlabel="U95, % of the capacity")


@chart
def sensitivity(demo: Demo, axes: Axes) -> None:
    variants = demo.sql("FROM capacity_sensitivity WHERE plant = 'sawgrass' AND ratio IS NOT NULL")
    axes.scatter(100 * variants["ratio"], variants["choice"], 20, BLUE, label="The test with one choice changed")
    axes.axvline(97, color=RED, label="Guarantee")
    axes.set(title="Sawgrass fails, whatever is chosen", xlabel="Capacity, % of the target")
    axes.margins(y=0.15)


@chart
def energy_test(demo: Demo, axes: Axes) -> None:
    months = demo.sql("FROM performance WHERE plant = 'sawgrass' AND period = 'month' AND year(period_start) = 2023")
    names = months["period_start"].dt.strftime("%b")
    axes.bar(names, months["expected_kwh"] / 1000, color=GREY, label="Expected in the measured weather")
    axes.bar(names, months["energy_kwh"] / 1000, 0.5, color=BLUE, label="Measured")
    axes.set(title="Sawgrass: measured and expected energy in 2023", ylabel="MWh")


@chart
def guarantee(demo: Demo, axes: Axes) -> None:
    years = demo.sql("FROM guarantees WHERE plant = 'quarry' AND verdict <> 'invalid' ORDER BY first_day")
    colours = [BLUE if verdict == "pass" else RED for verdict in years["verdict"]]
    bars = axes.bar(years["first_day"].dt.strftime("%Y"), 100 * years["value"], 0.4, color=colours)
    axes.bar_label(
        bars, [f"{100 * pr:.1f} %: {verdict}" for pr, verdict in years["value", "verdict"].rows()], padding=8
    )
    axes.axhline(100 * years["required"][0], color=ORANGE, label="Guaranteed")
    axes.set(title="Quarry: a guarantee on PR", ylabel="PR, %", ylim=(76, 84))


@chart
def performance_ratio(demo: Demo, axes: Axes) -> None:
    months = demo.sql("FROM performance WHERE plant = 'piedmont' AND period = 'month' ORDER BY period_start")
    axes.plot(months["period_start"], months["pr"], ".-", color=ORANGE, label="PR")
    axes.plot(months["period_start"], months["pr_annual_eq"], ".-", color=BLUE, label="Corrected for temperature")
    axes.set(title="Piedmont: the performance ratio by month", ylabel="PR")


@chart
def loss_waterfall(demo: Demo, axes: Axes) -> None:
    year = demo.sql("FROM losses WHERE plant = 'quarry' AND year(month) = 2024").select(pl.col("^.*_kwh$").sum() / 1000)
    losses = year.row(0, named=True)
    named = {name.title(): -losses[f"{name}_kwh"] for name in ("conversion", "temperature", "clipping", "degradation")}
    named["Soiling"] = -losses["soiling_kwh"]
    named["Other"] = losses["measured_kwh"] - losses["nameplate_kwh"] - sum(named.values())
    _waterfall(axes, ("Nameplate", losses["nameplate_kwh"]), named, "Measured")
    axes.set_title("Quarry: from nameplate to meter in 2024")


@chart
def budget_bridge(demo: Demo, axes: Axes) -> None:
    month = demo.sql("FROM budget WHERE plant = 'sawgrass' AND month = '2024-12-01'").select(pl.col("^.*_kwh$") / 1000)
    energy = month.row(0, named=True)
    losses = {"Outages": "outage_kwh", "As built": "below_model_kwh", "Ageing": "ageing_kwh"}
    named = {"Weather": energy["weather_kwh"]} | {title: -energy[column] for title, column in losses.items()}
    named["The rest"] = energy["measured_kwh"] - energy["budget_kwh"] - sum(named.values())
    _waterfall(axes, ("Budget", energy["budget_kwh"]), named, "Measured")
    axes.set_title("Sawgrass: from the budget to the meter in December 2024")


@chart
def soiling(demo: Demo, axes: Axes) -> None:
    days = demo.lake("trend_fit/trend_fit", "quarry")
    axes.scatter(days["day"], days["corrected"] / days["level"] * days["soiling_ratio"], 4, GREY, label="Each day")
    axes.plot(days["day"], days["soiling_ratio"], color=BLUE, label="Soiling ratio")
    axes.set(title="Quarry: dirt builds up, and rain washes it off", ylabel="Output, as a share of clean")


@chart
def degradation(demo: Demo, axes: Axes) -> None:
    days = demo.lake("trend_fit/trend_fit", "sawgrass")
    (rate,) = demo.sql("SELECT rate_pct_per_year FROM degradation WHERE plant = 'sawgrass' AND headline").row(0)
    axes.scatter(days["day"], days["corrected"], 4, GREY, label="Each day, without weather, season and soiling")
    axes.plot(days["day"], days["trend"], color=BLUE, label=f"Trend: {rate:.2f} %/year".replace("-", "−"))
    axes.set(title="Sawgrass: degradation", ylabel="Level")


@chart
def trend_model(demo: Demo, axes: Axes) -> None:
    days = demo.lake("trend_fit/trend_fit", "quarry").join(demo.lake("operating_records/daily_yield", "quarry"), "day")
    measured = days["normalized"] / (days["normalized"] / days["soiling_ratio"] / days["level"]).median()
    axes.scatter(days["day"], measured, 4, GREY, label="Normalised yield")
    axes.plot(days["day"], days["level"] * days["soiling_ratio"], color=ORANGE, lw=1, label="Trend with soiling")
    axes.plot(days["day"], days["trend"], color=BLUE, label="Trend")
    axes.set(title="Quarry: one fit separates ageing from soiling", ylabel="Level")


@chart
def healthy_day(demo: Demo, axes: Axes) -> None:
    day = demo.day("sawgrass", date(2022, 5, 15))
    axes.fill_between(day["hour"], day["power"], day["healthy_kw"], color=ORANGE, alpha=0.3, lw=0, label="Lost")
    axes.plot(day["hour"], day["healthy_kw"], color=GREEN, label="The healthy plant in this weather")
    axes.plot(day["hour"], day["power"], color=BLUE, label="Measured")
    axes.set(title="Sawgrass: curtailment on 15 May 2022", xlabel="Hour", ylabel="Power, kW")


@chart
def clipped_day(demo: Demo, axes: Axes) -> None:
    sunniest = "FROM performance WHERE plant = 'quarry' AND period = 'day' ORDER BY irradiation_kwh_m2 DESC"
    day = demo.day("quarry", demo.sql(sunniest)["period_start"][0])
    unlimited = day.filter(pl.col("poa").is_between(300, 600))
    scaled = day["poa"] * unlimited["power"].sum() / unlimited["poa"].sum()
    axes.plot(day["hour"], scaled, color=GREY, label="Irradiance, scaled to the power")
    axes.plot(day["hour"], day["power"], color=BLUE, label="Power")
    axes.set(title="Quarry: level power at noon is clipping, not a stuck meter", xlabel="Hour", ylabel="Power, kW")


@chart
def sensor_drift(demo: Demo, axes: Axes) -> None:
    sensors = demo.lake("interval_records/interval_sensors", "quarry").select("time", "^poa:.*$")
    weeks = sensors.group_by_dynamic("time", every="1w").agg(pl.col("^poa:.*$").sum())
    for number, colour in ((2, BLUE), (3, RED)):
        axes.plot(weeks["time"], weeks[f"poa:POA {number}"] / weeks["poa:POA 1"], color=colour, label=f"POA {number}")
    axes.set(title="Quarry: one pyranometer of three drifts", ylabel="Weekly sum, as a share of POA 1")


@chart
def dc_fault(demo: Demo, axes: Axes) -> None:
    days = demo.sql("FROM equipment_performance WHERE plant = 'mesa' AND equipment LIKE 'INV2 CB%' ORDER BY ALL")
    for (combiner,), rows in days.group_by("equipment", maintain_order=True):
        axes.plot(rows["day"], rows["relative"], color=RED if combiner == "INV2 CB3" else GREY, label=combiner)
    axes.set(title="Mesa: a fuse blows in one combiner", ylabel="Current, as a share of its peers'")


@chart
def inverter_efficiency(demo: Demo, axes: Axes) -> None:
    points = demo.sql("FROM inverter_curves WHERE inverter = 'central' ORDER BY condition, level_pct")
    for (condition,), rows in points.group_by("condition", maintain_order=True):
        axes.plot(rows["level_pct"], 100 * rows["efficiency"], ".-", label=condition)
    axes.set(title="Piedmont: an inverter in the laboratory", xlabel="Power, % of the rating", ylabel="Efficiency, %")


@chart
def iv_curves(demo: Demo, axes: Axes) -> None:
    failed = demo.sql("FROM commissioning_checks WHERE test LIKE 'iv%' AND verdict IN ('fail', 'warn')")["item"]
    for (string,), points in demo.lake("field_sheets/iv_points", "depot").group_by("string", maintain_order=True):
        style = {"label": string, "zorder": 3} if string in failed else {"color": GREY, "lw": 0.7}
        axes.plot(points["voltage_v"], points["current_a"], **style)
    axes.set(
        title="Depot: the strings' I-V curves, with the faulty ones in colour", xlabel="Voltage, V", ylabel="Current, A"
    )
