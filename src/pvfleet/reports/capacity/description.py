"""The sections that the plan and the report share: site, instruments, procedure, uncertainty and contract."""

import polars as pl

from pvfleet.reports.capacity.dataset import METHODS, Part, Results
from pvfleet.reports.layout.document import Cell, Grid, Signatures, facts, fixed, grid
from pvfleet.schemas.base import MINUTE
from pvfleet.schemas.capacity import INDEX_DAYS, CapacityTest
from pvfleet.schemas.channels import CHANNELS, channel_of, name_of
from pvfleet.schemas.filters import Filter
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.zones import zone_name

NOT_STATED = Cell("not stated", "quiet")


def _amount(value: float | None, unit: str = "") -> str | None:
    return None if value is None else f"{value:,.10g} {unit}".strip()


def site_facts(plant: Plant) -> dict[str, object]:
    """The plant's location and ratings, by label."""
    site, system = plant.site, plant.system
    sections = "; ".join(f"{name}, {section.dc_kw:,.10g} kW DC" for name, section in plant.sections.items())
    nameplate = ", ".join(filter(None, [_amount(system.dc_kw, "kW DC"), _amount(system.ac_kw, "kW AC")]))
    return {
        "Location": f"latitude {site.latitude:g}°, longitude {site.longitude:g}°" if site.position else NOT_STATED,
        "Altitude": _amount(site.altitude_m, "m") if "altitude_m" in site.model_fields_set else NOT_STATED,
        "Nameplate": nameplate or NOT_STATED,
        "Temperature coefficient": _amount(system.gamma_pct_per_c, "%/°C"),
        "Bifaciality": system.bifaciality
        and f"{system.bifaciality:g}, on {100 * system.bifacial_share:g} % of the modules",
        "Sections": sections,
    }


def site_and_parties(results: Results) -> Grid | None:
    """A table of the site and of the test's `documentation`. A required item that is left out shows as not stated."""
    notes = results.test.documentation
    return facts(
        {
            "Purpose": notes.purpose,
            "Tested by": notes.tester or NOT_STATED,
            **{f"Party: {role}": text for role, text in notes.parties.items()},
            "Address": notes.address,
            **site_facts(results.plant),
            "Equipment": notes.equipment or NOT_STATED,
            "Test boundary": notes.boundary or NOT_STATED,
            "Parasitic loads": notes.parasitic_loads or NOT_STATED,
            "Operation and cleaning": notes.operation or NOT_STATED,
            "Known data concerns": notes.data_concerns,
            "Attachments": notes.attachments,
        }
    )


def signatures(results: Results) -> Signatures:
    """Lines to sign for the tester and each party. By default the parties are the owner and the contractor."""
    notes = results.test.documentation
    tester = f"Tested by {notes.tester}" if notes.tester else "Tested by"
    return Signatures([tester, *(f"Accepted by: {role}" for role in notes.parties or ("owner", "contractor"))])


def instruments(plant: Plant, sensors: list[str]) -> Grid | None:
    """A table of the sensors, with their models, locations and calibrations. The inverters share one line."""
    rows: list[list[object]] = []
    inverters = [sensor for sensor in sensors if channel_of(sensor).startswith("inverter_")]
    for sensor in sorted(
        set(sensors) - set(inverters), key=lambda sensor: (list(CHANNELS).index(channel_of(sensor)), sensor)
    ):
        entry = plant.monitoring.instrument(sensor)
        calibration = ", ".join(str(part) for part in (entry.calibrated, entry.laboratory) if part)
        rows.append(
            [
                CHANNELS[channel_of(sensor)].description,
                name_of(sensor),
                entry.model or "–",
                entry.location or "–",
                calibration or NOT_STATED,
            ]
        )
    rows += [["Inverters", f"{len(inverters)} column(s)", "–", "–", "–"]] if inverters else []
    return grid(["Measures", "SCADA column", "Model", "Location", "Calibration"], rows)


def _regression_in_words(test: CapacityTest) -> str:
    terms, correct_to_c = test.regression.custom_terms, test.regression.correct_to_c
    corrected = "" if correct_to_c is None else f", with power corrected to a cell temperature of {correct_to_c:g} °C"
    if terms:
        return f"Least squares on {'; '.join(terms)}{corrected}"
    return f"P = E(a1 + a2·E + a3·Ta + a4·v); wind term: {test.wind_term}{corrected}"


def _equation(part: Part) -> str:
    test, system = part.test, part.plant.system
    if not test.is_iec:
        return _regression_in_words(test)
    thermal = system.thermal
    temperature_source = (
        "measured module temperature"
        if test.power_model.temperature == "measured"
        else f"the Sandia thermal model (a = {thermal.a:g}, b = {thermal.b:g})"
    )
    losses = "".join(f", {name} {loss:g} %" for name, loss in test.power_model.losses_pct.items())
    models = {
        "nameplate": (
            f"nameplate × irradiance × temperature factor, with {temperature_source} and ΔT = {thermal.delta_t:g} "
            f"°C{losses}"
        ),
        "model": "a regression of the simulation's hours",
        "expected_power": "the expected-power column",
    }
    if test.is_index:
        return f"The sum of measured power over the sum of expected power, which is {models[test.power_model.kind]}"
    return (
        "Mean of measured power × CF, where CF is predicted power at the conditions over that in the measured "
        f"weather. The power model is {models[test.power_model.kind]}"
    )


def _model_flag(part: Part, name: str) -> bool:
    """Whether this column is true in any of the model's hours."""
    hours = part.rows("model_records")
    return name in hours.columns and bool(hours[name].any())


def _rear(part: Part) -> str | None:
    """How rear irradiance and its shading count, or None for a test on front irradiance."""
    weight, test, model = part.plant.rear_weight(part.test), part.test, part.plant.model
    if not weight:
        return None
    if test.rear_shading_pct:
        shading = f"Rear shading of {test.rear_shading_pct:g} % is applied once, on the measured side."
    elif model and model.rear == "unshaded" and _model_flag(part, "rear_is_shaded"):
        shading = "The model's rear irradiance is after shading, and the sensor's is as read."
    elif model and model.rear == "shaded":
        shading = "The rear sensor is taken to see the same shade as the modules."
    else:
        shading = "Rear irradiance is unshaded on both sides; rear shading counts once, in the model's power."
    return f"Front + {weight:g} × rear. {shading}"


def _filter_in_words(entry: Filter) -> str:
    settings = [
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in entry.settings
        if value not in (None, [])
    ]
    return (f"{entry.name} ({', '.join(settings)})" if settings else entry.name).replace("_", " ")


def _scatter_rule(test: CapacityTest) -> str:
    """The clause on the regression error that makes a test invalid. It is empty if no error does."""
    rules = test.validity
    if rules.regression_error == "binding":
        return f", with a scatter under {rules.max_regression_error_pct:g} %"
    is_waived = test.has_agreed_filters or "regression_error" in rules.model_fields_set
    return "" if is_waived else f", with a scatter under {2 * rules.max_regression_error_pct:g} %"


def _sensors_needed(test: CapacityTest) -> str:
    minima = [entry.working_sensors for entry in test.filter_list if entry.working_sensors]
    counts = [f"{count} for {channel}" for minimum in minima for channel, count in minimum if count]
    return "a record needs " + ", ".join(counts) if counts else "one is enough"


def _reporting_conditions(test: CapacityTest) -> str:
    settings = test.reporting_conditions
    stated = [
        _amount(settings.poa, "W/m²"),
        _amount(settings.t_ambient, "°C air"),
        _amount(settings.wind, "m/s"),
        _amount(settings.t_module, "°C module"),
    ]
    how = settings.chosen_method + (f" ({settings.percentile:g})" if settings.chosen_method == "percentile" else "")
    return ", ".join(filter(None, [how if settings.poa else f"{how} of the {settings.source} records", *stated]))


def _target(part: Part) -> object:
    """Where the target comes from. It is a false value if there is no target."""
    test = part.test
    return (
        _amount(test.target_kw, "kW, by contract")
        or (
            part.plant.model
            and test.uses_model
            and "From the model's hours, filtered and fitted like the measured records"
        )
        or (test.target_is_logged and "The expected-power column at the reporting conditions")
        or (test.is_iec and test.power_model.losses_pct and "The nameplate, less the stated losses")
    )


def _validity(part: Part) -> str:
    """What the test needs to be valid, and to pass."""
    test, rules = part.test, part.test.validity
    if test.is_index:
        data = f"{INDEX_DAYS} days with records, and {rules.min_minutes:g} minutes of them"
    elif test.is_iec:
        data = "the seasonal point counts of Table 2"
    else:
        data = f"{rules.min_minutes:g} minutes of measured data"
    model_points = f" and {rules.min_model_points} model points" if part.plant.model and test.uses_model else ""
    return f"{data}{model_points}{_scatter_rule(test)}. A pass needs a U95 of at most {rules.max_u95_pct:g} %"


def procedure(part: Part) -> Grid | None:
    """A table of every setting that shapes the result, in words: calculation, data, filters, target and validity."""
    test, plant = part.test, part.plant
    front = "Front, in the plane of the array" + (", weighted by the sections' ratings" if plant.sections else "")
    stamps = (
        f"the {source.time.label} of each interval, in {zone_name(source.time.timezone or plant.site.zone)} unless "
        "they state an offset"
        for source in plant.scada
    )
    averaged = "that pass validation" if test.uses_validation else "present"
    ac_losses = None if test.ac_losses_pct is None else f"{test.ac_losses_pct:g} % off any power at the inverters"
    return facts(
        {
            "Method": f"{METHODS[test.method]}{'' if test.is_iec else ', as Swami, Sheth and Patel (2024) give it'}",
            "Calculation": _equation(part),
            "Irradiance": _rear(part) or front,
            "Model's irradiance": "After shading and soiling" if _model_flag(part, "poa_is_net") else None,
            "Measuring point": f"The {part.result.measuring_point}",
            "AC losses": ac_losses,
            "Spectral correction": test.spectral_correction and f"First Solar's model for {test.spectral_correction}",
            "Records": (
                f"Means over {test.interval / MINUTE:g} minutes, with at least {test.min_coverage_pct:g} % of the time "
                "measured"
            ),
            "Time stamps": "; ".join(stamps),
            "Several sensors": f"The mean of those {averaged}; {_sensors_needed(test)}. Meters are summed.",
            "Filters, in order": "; ".join(["missing", *map(_filter_in_words, test.filter_list)]),
            "Reporting conditions": _reporting_conditions(test),
            "Irradiance kept": test.band and f"{test.band[0]:g} to {test.band[1]:g} times the reporting irradiance",
            "DC switched on": test.connected_dc_kw
            and f"{test.connected_dc_kw:,.10g} kW; power is scaled up to the nameplate",
            "Target": _target(part),
            "Model basis": test.documentation.model_basis,
            "Allowances on the target": (
                f"Soiling {test.allowances.soiling_pct:g} %, degradation {test.allowances.degradation_pct:g} %"
            ),
            "A valid test needs": _validity(part),
        }
    )


def budget(lines: pl.DataFrame, with_kw: bool = True) -> Grid | None:
    """The uncertainty budget as a table, from rows of `uncertainty_budget` or `planned_budget`.

    The last row is the combined U95: the root of the sum of the squares of the others.
    """

    def row(
        source: object, u95: str, sensitivity: float | None, kw: float | None, pct: float, basis: str
    ) -> list[object]:
        return [
            source,
            u95,
            *([fixed(sensitivity, 2) if u95 else "", fixed(kw, 2)] if with_kw else []),
            fixed(pct, 2),
            basis,
        ]

    rows = [
        row(
            line["source"].capitalize(),
            fixed(line["u95"], 2, line["unit"]),
            line["sensitivity"],
            line["u95_kw"],
            line["u95_pct"],
            line["basis"],
        )
        for line in lines.iter_rows(named=True)
    ]
    kw, pct = lines.select(pl.col("u95_kw", "u95_pct").pow(2).sum().sqrt()).row(0)
    rows += [row("Combined U95", "", None, kw, pct, "root of the sum of squares")] if rows else []
    return grid(["Source", "Uncertainty>", *(["kW per unit>", "kW>"] if with_kw else []), "%>", "Basis"], rows)


def contract_facts(results: Results) -> dict[str, object]:
    """The guarantee, its tolerances, the damages and the terms of retests, by label."""
    test, terms = results.test, results.test.contract
    guarantee = test.guarantee or 100
    return {
        "Passes at": (
            f"{guarantee:g} % of the target, "
            f"{'with U95 added to' if test.credit_uncertainty else 'without credit for the uncertainty of'} the "
            "measured capacity"
        ),
        "Fails above": None
        if terms.upper_tolerance_pct is None
        else f"{100 + terms.upper_tolerance_pct:g} % of the target",
        "Most U95 credited": _amount(terms.max_credit_pct, "% of the measured capacity")
        if test.credit_uncertainty
        else None,
        "May be rejected below": _amount(terms.reject_below_pct, "% of the target"),
        "Liquidated damages": terms.price
        and (
            f"The shortfall below {guarantee:g} % times {fixed(terms.price, 0, terms.currency)}, due below "
            f"{terms.damages_below_pct or guarantee:g} %, at most {terms.damages_cap_pct:g} % of the price"
        ),
        "Cure period": f"{terms.cure_days} days after a failed test",
        "Retests allowed": _amount(terms.max_retests),
        "Retest of": test.retest_of,
    }
