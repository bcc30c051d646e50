import polars as pl
import pytest

from exact_data import exact_records
from pvfleet import InputError

DATA = exact_records()
ROW = pl.int_range(pl.len())
# Fifteen like minutes for each quarter hour.
MINUTES = DATA.select(pl.all().repeat_by(15).explode()).with_columns(pl.col("Time") + pl.duration(minutes=ROW % 15))


def at(rows, column, value):
    return pl.when(ROW.is_in(list(rows))).then(value).otherwise(column).alias(column)


def dropped(result, name):
    assert result.filter_counts.filter(filter=name)["removed"].sum() == (result.records["dropped_by"] == name).sum()
    return (result.records["dropped_by"] == name).arg_true().to_list()


def test_filters_run_in_order_and_each_is_counted(tested):
    data = DATA.with_columns(at([0], "Air", None), at([1, 2], "POA", 399.9), at([2, 3], "Power", 1961))
    filters = [{"clipping": {"above_kw": 1960}}, "irradiance"]
    counts = tested(data, filters=filters).filter_counts
    assert counts.select("step", "filter", "removed", "remaining").rows() == [
        (1, "missing", 1, 95), (2, "clipping", 2, 93), (3, "irradiance", 1, 92), (4, "band", 0, 92),
    ]  # fmt: skip


def test_bounds_include_their_ends(tested):
    data = DATA.with_columns(DATA["POA"].clone().scatter(range(5), [400.0, 1000, 640, 960, 1000.1]))
    result = tested(data, filters=[{"irradiance": {"min": 400, "max": 1000}}])
    assert (dropped(result, "irradiance"), dropped(result, "band")) == ([4], [0, 1])
    assert tested(start="2025-06-02 01:00", end="2025-06-02 02:00").records.height == 5


def test_clipping_is_98_percent_of_the_rating(tested):
    data = DATA.with_columns(DATA["Power"].clone().scatter([0, 1], [1960.0, 1960.1]))
    assert dropped(tested(data, filters=["clipping"], blocks={"system": {"ac_kw": 2000}}), "clipping") == [1]


@pytest.mark.parametrize(("judge", "expected"), [("mean", []), ("peak", [1])])
def test_clipping_for_part_of_an_interval(judge, expected, tested):
    result = tested(
        MINUTES.with_columns(at([20], "Power", 1990)), filters=[{"clipping": {"above_kw": 1960, "judge": judge}}]
    )
    assert dropped(result, "clipping") == expected


@pytest.mark.parametrize("name", ["clipping", "stability", "sensor_disagreement", {"expression": {"keep": "ghi > 0"}}])
def test_a_filter_that_cannot_run_says_so(name, tested):
    result = tested(filters=[name])
    assert result.filter_counts["ran"].to_list() == [True, False, True]
    assert "filter did not run" in result.summary["warnings"].item()


@pytest.mark.parametrize("column", ["POA", "Power"])
def test_stability(column, tested):
    # One of 15 readings off by x gives a standard deviation of x / √15: 4.6 % for 18 %, 5.6 % for 22 %.
    data = MINUTES.with_columns(at([0], column, pl.col(column) * 1.18)).with_columns(
        at([15], column, pl.col(column) * 1.22)
    )
    assert dropped(tested(data, filters=["stability"]), "stability") == [1]


def test_an_interval_with_too_little_data_is_missing(tested):
    data = MINUTES.with_columns(at([0, 1, 2], "Power", None), at(range(15, 19), "POA", None))
    assert dropped(tested(data), "missing") == [1]


def test_sensor_disagreement(tested):
    data = DATA.with_columns(POA2="POA").with_columns(
        at([3], "POA2", pl.col("POA") * 1.05), at([4], "POA", pl.col("POA") * 1.06)
    )
    assert dropped(tested(data, filters=["sensor_disagreement"]), "sensor_disagreement") == [4]


def test_declared_filters_use_the_plain_mean_and_the_defaults_do_not(tested):
    data = DATA.with_columns(POA2="POA", POA3=pl.col("POA") * 0.7)
    plain = tested(data)
    assert plain.records["poa"].to_list() == pytest.approx((DATA["POA"] * 0.9).to_list())
    assert "validation flags" in plain.summary["warnings"].item()
    for settings in ({"filters": None}, {"sensors": "validated"}):
        assert tested(data, **settings).summary["measured_kw"].item() == pytest.approx(1424)


def test_inverter_outage_spares_a_silent_inverter(tested):
    data = DATA.with_columns(I1=pl.col("Power") * 0.5, I2=pl.col("Power") * 0.3, I3=pl.col("Power") * 0.2)
    data = data.with_columns(at([5, 7], "I3", 0), at([6, 8], "I2", None), at([9], "I1", 0))
    data = data.with_columns(at([5, 6, 9], "Power", pl.sum_horizontal("I1", "I2", "I3")))
    result = tested(data, filters=["inverter_outage"], channels={"inverter_power": {"columns": "I?", "unit": "kW"}})
    assert dropped(result, "inverter_outage") == [5, 6, 9]


def test_plant_outage_without_inverter_data(tested):
    assert dropped(tested(DATA.with_columns(at([5], "Power", -1)), filters=["inverter_outage"]), "inverter_outage") == [
        5
    ]


def test_plateau(tested):
    assert dropped(tested(DATA.with_columns(at(range(20, 30), "Power", 1000)), filters=["plateau"]), "plateau") == list(
        range(20, 30)
    )


def test_excluded_period_takes_every_record_that_it_touches(tested):
    result = tested(filters=[{"exclude": {"start": "2025-06-02 01:10", "end": "2025-06-02 01:50", "reason": "snow"}}])
    assert dropped(result, "exclude") == [4, 5, 6, 7]
    assert "snow" in result.filter_counts["detail"][1]


def test_time_of_day(tested):
    window = {"start": "0:30", "end": "23:00"}
    assert dropped(tested(filters=[{"time_of_day": window}]), "time_of_day") == [0, 1, 93, 94, 95]
    assert dropped(tested(filters=[{"time_of_day": window | {"drop": True}}]), "time_of_day") == list(range(2, 93))


def test_residuals(tested):
    result = tested(DATA.with_columns(at([11], "Power", pl.col("Power") * 0.8)), filters=["residuals"])
    assert dropped(result, "residuals") == [11]
    assert result.summary["measured_kw"].item() == pytest.approx(1424)


@pytest.mark.parametrize(
    ("text", "condition"),
    [
        ("wind > 4 or not 24 < t_ambient <= 26", (pl.col("Wind") > 4) | ~pl.col("Air").is_between(24, 26)),
        (
            "abs(power / poa - 1.78) ** 2 > max(0.0004, -1) and hour >= 6.25",
            ((pl.col("Power") / pl.col("POA") - 1.78).abs() > 0.02) & (ROW >= 25),
        ),
    ],
)
def test_expression(text, condition, tested):
    expected = DATA.select(condition).to_series()
    assert dropped(tested(filters=[{"expression": {"drop": text}}]), "expression") == expected.arg_true().to_list()
    assert dropped(tested(filters=[{"expression": {"keep": text}}]), "expression") == (~expected).arg_true().to_list()


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd() == 1",
        "open('data.csv') > 0",
        "poa.real > 0",
        "[x for x in poa] > 1",
        "(lambda: 1)() > 0",
        "poa",
        "poa > 'a'",
        "SELECT * FROM read_csv('data.csv')",
        "pao > 1",
        "(" * 300 + "1" + ")" * 300,
    ],
)
def test_an_expression_can_only_compare_channels(text, tested):
    with pytest.raises(InputError, match=r"capacity_tests\.t\.filters\[0\]\.expression\.keep"):
        tested(filters=[{"expression": {"keep": text}}])
