"""Warnings that a reader of a test should see. Unlike caveats, they never change the verdict."""

from pvfleet.digits import in_digits
from pvfleet.errors import listed
from pvfleet.methods.arrays import as_float
from pvfleet.methods.capacity import iec
from pvfleet.methods.capacity.cases import Case
from pvfleet.methods.capacity.evidence import Evidence, rows_during
from pvfleet.methods.capacity.model_side import is_out_of_season, model_window, shade_threshold
from pvfleet.methods.capacity.progress import count_points, is_under_way
from pvfleet.methods.capacity.regression import MIN_JACKKNIFE_DAYS
from pvfleet.methods.capacity.validity import large_errors
from pvfleet.methods.capacity.variables import conditions_used, required_variables
from pvfleet.methods.performance.irradiance import irradiance_source
from pvfleet.methods.unused_settings import no_effect
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.tables.verdicts import CapacityRow
from pvfleet.schemas.zones import local

_TYPICAL_BAND_PCT = (15, 40)
"""An ASTM test warns if its irradiance band is outside this range, in percent either side (Swami et al., section 4)."""
_MIN_STABILITY_READINGS_IEC = 15
"""An IEC test warns if its stability filter has fewer readings than this in a typical interval. IEC TS 61724-2, 6.2.2,
recommends that many."""
_MIN_STABILITY_READINGS_ASTM = 3
"""An ASTM test warns if its stability filter has fewer readings than this in a typical interval. Fewer show no
spread."""
_MIN_TOLERANCE_PCT = 0.2
"""A `contract.tolerance_pct` below this, in percent, gives a warning. It was probably meant as a fraction."""
_FILTERS_OF_TABLE_1 = {
    "range": ("range",),
    "dead values": ("dead_value",),
    "abrupt change and stability": ("abrupt_change", "stability", "rolling_stability"),
}  # the fourth kind, inverter_status, always runs


def cautions(evidence: Evidence, case: Case, row: CapacityRow) -> list[str]:
    """The warnings of one case, or none if no record was kept. Each rule is a condition and its text."""
    plant, test, kept = case.plant, case.test, evidence.kept
    if kept.is_empty():
        return []
    is_fixed = test.reporting_conditions.chosen_method == "fixed"
    shortfall = count_points(evidence, case).shortfall
    uses_gamma = test.is_iec and test.power_model.kind == "nameplate"
    flagged = kept["has_flagged"].sum()
    outliers = iec.outliers(kept).height
    findings = rows_during(evidence.findings, test)
    wants_wind = "wind" in required_variables(case, has_wind=True) or (
        "wind" in conditions_used(case) and test.reporting_conditions.wind is None
    )
    last = evidence.records.tail(1).select(local(plant.site.zone)).item()
    rules = [
        (
            is_under_way(evidence.records, case),
            f"The data ends on {last:%Y-%m-%d}, with the record of {last:%H:%M}, before the test does.",
        ),
        (shortfall and test.is_iec and test.validity.seasonal_points == "warn", f"{shortfall}."),
        (
            0 < (test.contract.tolerance_pct or 0) < _MIN_TOLERANCE_PCT,
            f"contract.tolerance_pct is in percent, so the guarantee is {test.guarantee} %.",
        ),
        (test.guarantee is None and row.target_kw, "No guarantee_pct is set, so 100 % is taken."),
        (
            test.target_kw and not is_fixed and test.reporting_conditions.source == "model",
            "target_kw holds only at the contract's reporting conditions, but these come from the model.",
        ),
        (
            test.is_iec and not test.is_index and not is_fixed,
            "The target reference conditions come from the data. They should be agreed beforehand.",
        ),
        (uses_gamma and not plant.system.gamma_pct_per_c, "system.gamma_pct_per_c is not set, so -0.4 is taken."),
        (
            not test.is_iec and not _TYPICAL_BAND_PCT[0] <= (test.band_pct or 0) <= _TYPICAL_BAND_PCT[1],
            f"The band is outside the usual ±{_TYPICAL_BAND_PCT[0]} to ±{_TYPICAL_BAND_PCT[1]} %.",
        ),
        (
            kept["seconds"][0] != test.interval and "interval" in test.model_fields_set,
            f"The data does not fit the declared interval, so {kept['seconds'][0] / MINUTE:g} minutes are used.",
        ),
        (
            test.wind_term == "auto" and not kept["wind"].count() and not test.regression.custom_terms and wants_wind,
            "There is no valid wind speed, so the result is not corrected for wind.",
        ),
        (
            test.irradiance == "auto" and bool(plant.system.bifaciality) != ("poa_rear" in plant.channels),
            "Only front irradiance is used: rear irradiance needs both system.bifaciality and poa_rear.",
        ),
        (
            kept["day"].n_unique() < MIN_JACKKNIFE_DAYS,
            "With fewer than three days, the random uncertainty cannot include changes from day to day.",
        ),
        (
            outliers,
            f"{outliers} corrected point(s) are more than {100 * iec.OUTLIER_SHARE:g} % from the mean. "
            "See iec_outliers.",
        ),
        (flagged, f"{flagged} kept records hold readings that validation flags. Set sensors: validated to omit those."),
        (findings.height, f"These kinds of finding fall in the test: {listed(findings['kind'].unique().sort(), 8)}."),
    ]
    skipped = evidence.counts.filter(ran=False).select("side", "filter", "detail")
    return [
        *(large_errors(evidence, test) if test.validity.regression_error == "warn" else []),
        *evidence.regressions["warnings"].drop_nulls(),
        *(f"The {side} side's {name} filter did not run: {why}." for side, name, why in skipped.iter_rows()),
        *(text for applies, text in [*rules, *_departures(evidence, case), *_substitutions(evidence, case)] if applies),
    ]


def _departures(evidence: Evidence, case: Case) -> list[tuple[object, str]]:
    """Rules for where the test departs from what IEC TS 61724-2 and ASTM E2939 ask for."""
    test, names = case.test, {entry.name for entry in case.test.filter_list}
    lacking = [kind for kind, filters in _FILTERS_OF_TABLE_1.items() if names.isdisjoint(filters)]
    readings, (first, last) = as_float(evidence.kept["readings"].median()), model_window(test)
    stability_ran = evidence.counts.filter(side="measured", filter="stability", ran=True).height
    return [
        (
            test.is_iec and lacking,
            f"IEC TS 61724-2:2016, 6.2.2, asks for four kinds of filter, and there is none for {listed(lacking)}.",
        ),
        (
            (case.fits_model or test.reporting_conditions.source == "model") and is_out_of_season(test),
            f"The model's window, {first} to {last}, is not the season of the test, as ASTM E2939, 5.5, asks.",
        ),
        (
            stability_ran and readings < (_MIN_STABILITY_READINGS_IEC if test.is_iec else _MIN_STABILITY_READINGS_ASTM),
            f"The stability filter rests on {readings:g} readings an interval. IEC TS 61724-2 recommends "
            f"{_MIN_STABILITY_READINGS_IEC}.",
        ),
    ]


def _substitutions(evidence: Evidence, case: Case) -> list[tuple[object, str]]:
    """Rules for inputs that stood in for better ones, and for settings that the data left without effect."""
    plant, test, kept, model = case.plant, case.test, evidence.kept, evidence.model
    derated = evidence.counts.filter(filter="derating")["removed"].sum()
    codes = ", ".join(f"{code:g}" for code in test.constrained.status_codes)
    model_at_inverter = case.fits_model and model["at_inverter"].any()
    return [
        (irradiance_source(plant) == "satellite", "Irradiance is from a satellite, and not measured on the site."),
        (
            kept["at_inverter"].any(),
            "Power is that of the inverters"
            + (", since the meter lacks most of the test." if plant.has_meter and not case.section else "."),
        ),
        (
            test.ac_losses_pct and (kept["at_inverter"].any() or model_at_inverter),
            f"Agreed AC losses of {test.ac_losses_pct or 0:g} % are taken off the inverters' power.",
        ),
        (
            case.fits_model and model["shade_has_diffuse"].any(),
            "The model gives shade only as ShdLoss, which includes diffuse light. Hours that lose over "
            f"{in_digits(shade_threshold(model, test), 3)} % count as shaded.",
        ),
        (derated, f"{derated} records are left out as capped or derated."),
        (
            "inverter_status" in plant.channels and not case.section and not kept["has_codes"].any(),
            f"No status of the test means constrained, by constrained.status_codes ({codes}). Power alone shows "
            "limits.",
        ),
        (
            test.is_iec and test.constrained.target_kw and iec.CONSTRAINED not in evidence.records["dropped_by"],
            no_effect("constrained.target_kw", "no record is constrained"),
        ),
        (
            test.ac_losses_pct is not None and not (kept["at_inverter"].any() or model_at_inverter),
            no_effect("ac_losses_pct", "no power is that of the inverters"),
        ),
        (
            test.shade_threshold_pct is not None and case.fits_model and not model["shade_pct"].count(),
            no_effect("shade_threshold_pct", "the model has no column for shade"),
        ),
    ]
