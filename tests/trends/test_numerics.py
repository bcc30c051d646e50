"""Quick arithmetic against the plain way of doing it."""

from datetime import datetime
from itertools import pairwise, product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pvlib.solarposition import spa_python
from scipy.stats import multivariate_normal, norm

from pvfleet.methods.sun import equation_of_time, sun_over
from pvfleet.methods.trends.decomposition.gaussian import Covariance, Process, Regression
from pvfleet.methods.trends.decomposition.mixture import Mixture
from pvfleet.methods.trends.decomposition.model.jumps import Jump, jump_shapes
from pvfleet.methods.trends.decomposition.model.series import Context
from pvfleet.methods.trends.decomposition.solver.lines import Start, cut_into_lines
from pvfleet.methods.trends.decomposition.solver.search import likeliest
from pvfleet.methods.trends.year_on_year import _middles


def test_the_banded_covariance_equals_the_dense_one():
    rng = np.random.default_rng(0)
    time, white, columns = np.cumsum(rng.integers(1, 9, 60)), rng.uniform(0.5, 2, 60), rng.normal(size=(60, 3))
    banded = Covariance(white, [Process.stationary(time, 0.7, 2.5), Process.stationary(time, 1.3, 90)])
    apart = abs(time[:, None] - time)
    dense = np.diag(white) + 0.7**2 * np.exp(-apart / 2.5) + 1.3**2 * np.exp(-apart / 90)
    assert banded.solve(columns) == pytest.approx(np.linalg.solve(dense, columns))
    assert banded.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


def log_evidence(columns, deviation, values):
    """Against noise alone, which has a variance of 1."""
    noise = np.eye(len(values))
    with_terms = noise + (columns * deviation**2) @ columns.T
    return multivariate_normal(cov=with_terms).logpdf(values) - multivariate_normal(cov=noise).logpdf(values)


def test_a_regressions_evidence_is_the_normal_density():
    rng = np.random.default_rng(1)
    columns, values, deviation = rng.normal(size=(20, 3)), rng.normal(size=20), np.array([0.3, 1, 2])
    found = Regression.of(columns.T @ columns, columns.T @ values, deviation).log_evidence
    assert found == pytest.approx(log_evidence(columns, deviation, values))


def test_the_search_finds_the_likeliest_of_all_sets_of_accounts():
    time, jumps = np.arange(0.5, 300, 5), [Jump(80.5, -3, 5), Jump(150.5, 3, 5), Jump(230.5, 2, 5)]
    values = np.random.default_rng(2).normal(size=60) - 3 * ((time > 80) & (time < 150)) + 2 * (time > 230)
    options = jump_shapes(time, jumps, Context([]), None)
    columns, deviation = np.column_stack([a.column for a in options]), np.array([a.deviation for a in options])
    odds = {}
    for chosen in product(*([None, *(i for i, a in enumerate(options) if j in a.jumps)] for j in range(3))):
        own = sorted(set(chosen) - {None})
        if len(used := [j for index in own for j in options[index].jumps]) == len(set(used)):
            prior = sum(np.log(options[index].odds) for index in own)
            odds[tuple(own)] = prior + log_evidence(columns[:, own], deviation[own], values)
    found = likeliest(columns.T @ columns, columns.T @ values, options, jumps)[:3]
    expected = sorted(odds, key=odds.get, reverse=True)[:3]
    assert [tuple(choice.jump_shapes) for choice in found] == expected
    assert [choice.log_odds for choice in found] == pytest.approx([odds[own] for own in expected])


def test_the_lines_are_the_cheapest_of_every_way_to_cut_the_days():
    values = np.array([0.0, 1.2, 1.9, 3.1, 0.2, 0.9, 2.2, 6.0, 6.9])
    time, ones = np.arange(9.0), np.ones(9)

    def cost(first, end):
        age = time[first:end] - first
        covariance = 0.09 * np.eye(len(age)) + 0.2**2 * np.outer(age, age) + 4.0**2
        return 1.5 - multivariate_normal(age, covariance).logpdf(values[first:end])

    ways = ([0, *(np.flatnonzero(cuts) + 1).tolist()] for cuts in product([False, True], repeat=8))
    cheapest = min(ways, key=lambda starts: sum(cost(*ends) for ends in pairwise([*starts, 9])))
    lines = cut_into_lines(time, values, 0.09 * ones, (1, 0.2), [Start(0 * ones, 4 * ones, 1.5 * ones)], ones < 0)
    assert lines.first.tolist() == cheapest == [0, 4, 7]


def test_a_mixtures_interval_holds_95_percent():
    low, high = Mixture(np.array([0.8, 0.2]), np.array([0.0, 3.0]), np.array([1.0, 0.25])).interval()
    assert [0.8 * norm.cdf(end) + 0.2 * norm.cdf(end, 3, 0.5) for end in (low, high)] == pytest.approx([0.025, 0.975])


def test_weighted_medians_agree_with_numpy():
    rng = np.random.default_rng(0)
    block, weights = rng.integers(8, size=333), rng.dirichlet(np.ones(8), 50)
    expected = [np.quantile(np.arange(333), 0.5, weights=own[block], method="inverted_cdf") for own in weights]
    assert _middles(block, weights).tolist() == expected


def test_the_suns_position_agrees_with_the_spa():
    times = pl.datetime_range(datetime(2021, 1, 1), datetime(2022, 1, 1), "37h", time_zone="UTC", eager=True)
    sun = sun_over(times.to_frame("time").with_columns(seconds=0), 35.0, -106.5)
    spa = spa_python(pd.DatetimeIndex(times.to_list()), 35.0, -106.5)
    assert sun.zenith == pytest.approx(spa["zenith"].to_numpy(), abs=0.02)
    assert equation_of_time(times.dt.date()) == pytest.approx(spa["equation_of_time"].to_numpy(), abs=0.3)
