"""The warehouse's ready views, as name: (description, query)."""

# Views over the lake, each with the asset that stores its table.
RECORD_VIEWS = {"records": "validated_scada", "intervals": "interval_records"}

# Of a row of guarantees. An energy has no decimals, and neither has an exponent.
GUARANTEE_IN_WORDS = """if(required > 2, format('{} is {:,.0f}, and {:,.0f} is required.', metric, value, required),
    format('{} is {}, and {} is required.', metric, round(value, 5), round(required, 5)))"""

VIEWS = {
    "plant_ranking": (
        "Each plant's last 12 whole months, ranked by PR at 25 °C where that is known and else by PR.",
        """
        WITH months AS (
            SELECT performance.* FROM performance LEFT JOIN tracking_basis b USING (plant) WHERE period = 'month'
            QUALIFY count(*) OVER (PARTITION BY plant) <= 12
                OR coalesce(period_start + INTERVAL 1 MONTH <= b.last_day + 1, true)
        ), recent AS (
            SELECT * FROM months
            QUALIFY row_number() OVER (PARTITION BY plant ORDER BY period_start DESC) <= 12
        ), figures AS (
            SELECT plant, sum(energy_kwh) AS energy_kwh, sum(final_yield_h) AS final_yield_h,
                weighted_avg(pr, irradiation_kwh_m2) AS pr, weighted_avg(pr_stc, irradiation_kwh_m2) AS pr_stc,
                weighted_avg(availability_energy, irradiation_kwh_m2) AS availability
            FROM recent GROUP BY plant
        ), soiled AS (
            SELECT plant, weighted_avg(soiling_ratio, irradiation_kwh_m2) AS soiling_ratio,
                any_value(unseen_loss) AS unseen_soiling
            FROM soiling JOIN tracking_basis USING (plant)
            WHERE day > last_day - 365 AND soiling_ratio IS NOT NULL GROUP BY plant, method
            QUALIFY row_number() OVER (PARTITION BY plant ORDER BY method DESC) = 1
        )
        SELECT CASE WHEN pr IS NOT NULL THEN rank() OVER (ORDER BY coalesce(pr_stc, pr) DESC NULLS LAST) END AS rank,
            plant, name, dc_kw, energy_kwh, final_yield_h, pr, pr_stc, availability, soiling_ratio,
            rate_pct_per_year, low95, high95, unseen_soiling
        FROM plants LEFT JOIN figures USING (plant) LEFT JOIN soiled USING (plant)
        LEFT JOIN (SELECT * FROM degradation WHERE headline) USING (plant)
        ORDER BY rank NULLS LAST, plant
        """,
    ),
    "fleet_degradation": (
        "The spread of the plants' headline rates.",
        """
        SELECT count(*) AS plants, median(rate_pct_per_year) AS median_pct_per_year,
            weighted_avg(rate_pct_per_year, dc_kw) AS capacity_weighted_pct_per_year,
            quantile_cont(rate_pct_per_year, 0.1) AS p10, quantile_cont(rate_pct_per_year, 0.9) AS p90
        FROM degradation JOIN plants USING (plant) WHERE headline AND rate_pct_per_year IS NOT NULL
        """,
    ),
    "soiling_summary": (
        "Each plant's irradiance-weighted soiling ratio over its whole history, by method.",
        """
        SELECT plant, method, weighted_avg(soiling_ratio, irradiation_kwh_m2) AS soiling_ratio, count(soiling_ratio) AS
        days, any_value(unseen_loss) AS unseen_loss
        FROM soiling GROUP BY ALL ORDER BY ALL
        """,
    ),
    "commissioning_state": (
        "Each plant's commissioning: fail if any check failed, missing if any is missing or invalid, else pass.",
        """
        SELECT plant, count_if(verdict = 'fail')::BIGINT AS failed,
            count_if(verdict IN ('missing', 'invalid'))::BIGINT AS open, count_if(verdict = 'pass')::BIGINT AS passed,
            CASE WHEN failed > 0 THEN 'fail' WHEN open > 0 THEN 'missing' ELSE 'pass' END AS state
        FROM commissioning_checks GROUP BY plant ORDER BY plant
        """,
    ),
    "recent_losses": (
        "What each plant's events lost in its last 30 days of data, its costliest in them, and whether any goes on.",
        """
        WITH by_event AS (
            SELECT plant, event, any_value(concat_ws(': ', kind, equipment)) AS what, any_value(currency) AS currency,
                sum(lost_kwh) AS kwh, CASE WHEN count(lost_revenue) = count(*) THEN sum(lost_revenue) END AS revenue
            FROM event_losses JOIN tracking_basis USING (plant) WHERE day > last_day - 30 AND lost_kwh > 0
            GROUP BY plant, event
        )
        SELECT plant, sum(kwh) AS lost_kwh, CASE WHEN count(revenue) = count(*) THEN sum(revenue) END AS lost_revenue,
            any_value(by_event.currency) AS currency, arg_max(what, kwh) AS largest,
            bool_or(ended IS NULL) AS is_ongoing
        FROM by_event JOIN (SELECT plant, event, ended FROM events) USING (plant, event) GROUP BY plant ORDER BY plant
        """,
    ),
    "work_list": (
        "What somebody should do, across the fleet. Plants whose loss cannot be known come first, then the costliest.",
        """
        WITH last_days AS (SELECT plant, last_day, max(last_day) OVER () - last_day AS behind FROM tracking_basis),
        things AS (
            SELECT *, 3 AS tier FROM tasks WHERE is_listed
            UNION ALL BY NAME
            SELECT plant, 'failed' AS kind, 'Not processed' AS problem, error AS evidence, '' AS anchor, 1 AS tier,
                'Mend what the message names, and run pvfleet again.' AS next_step
            FROM plants WHERE status = 'failed'
            UNION ALL BY NAME
            SELECT plant, 'silent' AS kind, 'No data' AS problem, last_day + 1 AS since, 'data-coverage' AS anchor,
                'Its data ends ' || behind || ' days before the fleet''s.' AS evidence, 2 AS tier,
                'Check the logger and the export. If the data has ended, set tracking.silent_after_days: null.'
                AS next_step
            FROM plants JOIN last_days USING (plant) WHERE behind > silent_after_days AND status = 'ok'
        ), measure AS (
            SELECT count(DISTINCT currency) = 1 AND bool_and(coalesce(cost_per_day > 0, false)) AS is_money
            FROM things WHERE kwh_per_day > 0
        )
        SELECT row_number() OVER (
                ORDER BY tier, CASE WHEN is_money THEN cost_per_day ELSE kwh_per_day END DESC NULLS LAST,
                    plant, since, equipment, problem
            ) AS rank,
            plant, equipment, device, problem, since, lost_kwh, lost_revenue, kwh_per_day, cost_per_day, currency,
            next_step, evidence, kind, cause, event_id, status, ticket,
            (SELECT any_value(path) FROM reports r WHERE r.plant = things.plant AND file = 'index.html')
                || CASE anchor WHEN '' THEN '' ELSE '#' || anchor END AS link,
            'pvfleet review ' || event_id || CASE status WHEN 'confirmed' THEN ' --close' ELSE ' --confirm' END
                AS command
        FROM things, measure ORDER BY rank
        """,
    ),
    "silent_plants": (
        "Plants whose data is older than their tracking.silent_after_days, as of today.",
        """
        SELECT plant, last_day, current_date - last_day AS days_silent
        FROM plants JOIN tracking_basis USING (plant) WHERE current_date - last_day > silent_after_days ORDER BY plant
        """,
    ),
}

# One row per plant for the fleet's page. Silence is judged against the fleet's newest data, so that a page of
# past years does not call every plant silent.
OVERVIEW = """
WITH verdicts AS (
    SELECT plant, 'capacity test ' || test AS what, verdict FROM capacity_tests
    WHERE superseded_by IS NULL AND part_of IS NULL
    UNION ALL SELECT plant, 'energy test ' || test, verdict FROM energy_tests
    UNION ALL SELECT plant, 'AC losses', verdict FROM ac_loss_tests
    UNION ALL SELECT plant, 'commissioning', state FROM commissioning_state
    UNION ALL (
        SELECT plant, 'guarantee ' || guarantee, arg_max(verdict, first_day) FROM guarantees
        WHERE verdict <> 'invalid' GROUP BY ALL
    )
)
SELECT r.*, l.lost_kwh, l.lost_revenue, l.currency, p.error, p.stale, p.timezone, b.last_day, b.irradiance_source,
    (
        SELECT arg_max(what, kwh) FROM (
            SELECT concat_ws(': ', replace(any_value(e.kind), '_', ' '), coalesce(any_value(d.name), e.equipment))
                AS what, sum(lost_kwh) AS kwh
            FROM event_losses e LEFT JOIN equipment d ON d.plant = e.plant AND d.id = e.equipment
            WHERE e.plant = r.plant AND day > b.last_day - 30 AND lost_kwh > 0 GROUP BY e.id, e.equipment
        )
    ) AS largest,
    (
        SELECT coalesce(sum(sunny_h), 0) > 0 FROM performance d
        WHERE d.plant = r.plant AND period = 'day' AND period_start > b.last_day - 30
    ) AS is_judged,
    max(b.last_day) OVER () - b.last_day > p.silent_after_days AS days_behind,
    (SELECT list(what ORDER BY what) FROM verdicts v WHERE v.plant = r.plant AND verdict = 'fail') AS failed,
    (SELECT list(what ORDER BY what) FROM verdicts v WHERE v.plant = r.plant AND verdict IN ('invalid', 'missing')) AS
    invalid,
    (SELECT arg_max(verdict, (last_day, test)) FROM capacity_tests t WHERE t.plant = r.plant AND part_of IS NULL) AS
    capacity_verdict,
    (
        SELECT count(*) FROM events e WHERE e.plant = r.plant AND kind = 'outage' AND e.lost_kwh IS NULL
            AND started::DATE <= b.last_day AND coalesce(ended::DATE > b.last_day - 30, true)
    ) AS unmeasured_outages,
    (SELECT any_value(verdict) FROM warranty w WHERE w.plant = r.plant) AS warranty,
    (SELECT any_value(state) FROM commissioning_state c WHERE c.plant = r.plant) AS commissioning,
    (SELECT count(*) FROM findings f WHERE f.plant = r.plant) AS findings,
    (SELECT list(pr ORDER BY period_start)[-24:] FROM performance m WHERE m.plant = r.plant AND period = 'month') AS
    monthly_pr,
    (SELECT any_value(path) FROM reports d WHERE d.plant = r.plant AND file = 'index.html') AS page
FROM plant_ranking r JOIN plants p USING (plant) LEFT JOIN tracking_basis b USING (plant)
LEFT JOIN recent_losses l USING (plant)
"""

# The fleet's last 24 months, in percent, for the heat map.
MONTHS = """
SELECT plant, strftime(period_start, '%Y-%m') AS month, round(100 * pr, 1) AS pr,
    round(100 * availability_energy, 1) AS availability,
    if(filled_kwh > measured_kwh / 2, NULL, round(100 * measured_kwh / nullif(budget_kwh + weather_kwh, 0), 1))
    AS of_budget
FROM (SELECT * FROM performance WHERE period = 'month') m
LEFT JOIN (SELECT *, month AS period_start FROM budget) USING (plant, period_start)
QUALIFY period_start > max(period_start) OVER () - INTERVAL 24 MONTH
"""
