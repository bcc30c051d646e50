"""What must hold for every method and option."""

import tempfile
from functools import cache
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sound_plant import AT, DAY, HOUR, TARGET_KW, plant, row_of, scaled, where

pytestmark = pytest.mark.slow

seeded = settings(max_examples=30, derandomize=True, deadline=None, database=None)
SHARED = {
    "interval": st.sampled_from(["15min", "30min"]),
    "band_pct": st.sampled_from([20, 30, 40]),
    "sensors": st.sampled_from(["plain", "validated"]),
    "model_window": st.sampled_from([{"days": 45}, {"start": "04-01", "end": "06-10"}]),
    "filters": st.sampled_from(
        [[{"irradiance": {"min": 400}}], [{"irradiance": {"min": 300}}, "plateau", "residuals"]]
    ),
}
CONDITIONS = st.sampled_from([AT, {"method": "mean"}, {"percentile": 50}, {"source": "model"}, {"poa": 700}])
REGRESSIONS = [{"correct_to_c": 45}, {"terms": ["irradiance", "irradiance * t_module", "irradiance ** 2"]}]
POWER_MODELS = [{"kind": "model"}, {"kind": "nameplate"}, {"temperature": "measured"}]
OPTIONS = st.one_of(
    st.fixed_dictionaries(
        {"reporting_conditions": CONDITIONS}, optional=SHARED | {"regression": st.sampled_from(REGRESSIONS)}
    ),
    st.fixed_dictionaries(
        {"method": st.just("iec_61724_2"), "reporting_conditions": CONDITIONS},
        optional=SHARED | {"power_model": st.sampled_from(POWER_MODELS)},
    ),
    st.fixed_dictionaries(
        {
            "method": st.sampled_from(["astm_e2848", "iec_61724_2"]),
            "reporting_conditions": st.just(AT),
            "target_kw": st.just(TARGET_KW),
        }
    ),
)


def loaded(data, **blocks):
    with tempfile.TemporaryDirectory() as folder:
        return plant(Path(folder), data, **blocks)


@cache
def sound(factor, has_meter=True):
    return loaded(scaled(factor), channels={} if has_meter else {"power": None})


@seeded
@given(OPTIONS, st.booleans())
def test_a_plant_that_equals_its_model_scores_one(options, has_meter):
    losses = {"ac_losses_pct": 2} if "target_kw" in options and not has_meter else {}
    row = row_of(sound(1, has_meter), **options, **losses)
    assert (row["verdict"], row["ratio"]) == ("pass", pytest.approx(1, abs=0.002)), row["reason"]


@seeded
@given(OPTIONS, st.sampled_from([0.6, 0.93, 1.1]))
def test_the_ratio_scales_with_power(options, factor):
    assert row_of(sound(factor), **options)["ratio"] == pytest.approx(
        factor * row_of(sound(1), **options)["ratio"], rel=1e-6
    )


@st.composite
def spoiled(draw):
    """A fault that another sensor, or the plant, can show. Two pyranometers that err alike are beyond that."""
    first = draw(st.integers(1, 10))
    when = DAY.is_between(first, draw(st.integers(first, 10)))
    if draw(st.booleans()):
        hour = draw(st.integers(8, 14))
        when &= HOUR.is_between(hour, hour + draw(st.integers(0, 3)))
    column, value = draw(
        st.one_of(
            st.tuples(st.just("POA 2"), st.floats(0.3, 0.96).map(lambda gain: pl.col("POA 2") * gain)),
            st.tuples(st.sampled_from(["POA 1", "Meter", "Air", "Wind", "Back"]), st.sampled_from([None, 0.0])),
            st.tuples(st.sampled_from(["POA 1", "Air", "Meter"]), st.just("held")),
        )
    )
    held = pl.when(~when).then(column).forward_fill()
    return where(when, column, held if isinstance(value, str) else value, scaled(0.95))


@settings(seeded, max_examples=40)
@given(OPTIONS, spoiled())
def test_bad_or_missing_data_never_turns_a_fail_into_a_silent_pass(options, data):
    before, after = row_of(sound(0.95), **options), row_of(loaded(data), **options)
    assert before["verdict"] == "fail"
    assert after["verdict"] != "pass" or ("filters" in options and after["warnings"] != before["warnings"])
