"""Quick arithmetic against the plain way of doing it."""

from itertools import pairwise, product

import numpy as np
import pytest
from pvlib.solarposition import equation_of_time_spencer71
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from pvfleet.methods.sun import equation_of_time
from pvfleet.methods.tracking import spells
from pvfleet.methods.tracking.degradation import _middles
from pvfleet.methods.tracking.spells import Days, Dirt, Noise, Segmentation

NOISE, DIRT = Noise(0.004, 0.4), Dirt(0.002, 0.0007, 0.05, 0.2)


def test_the_likelihood_is_the_sum_over_every_way_to_cut_the_days():
    loss = np.array([0.004, 0.006, 0.013, 0.001, 0.002, 0.03, 0.033])
    size, (level, level_variance) = len(loss), DIRT.left_over

    def spell(first, end):
        age = np.arange(end - first)
        spread = NOISE.spread**2 * NOISE.memory ** abs(age[:, None] - age) + DIRT.rate_spread**2 * np.outer(age, age)
        clean = multivariate_normal(DIRT.rate * age, spread).pdf(loss[first:end])
        dirty = multivariate_normal(level + DIRT.rate * age, spread + level_variance).pdf(loss[first:end])
        poor = DIRT.poor_share if first else 0.7
        return np.log((1 - poor) * clean + poor * dirty)

    ways = []
    for cuts in product([False, True], repeat=size - 1):
        prior = np.log(np.where(cuts, DIRT.cleanings_per_day, 1 - DIRT.cleanings_per_day)).sum()
        ways.append(prior + sum(spell(*ends) for ends in pairwise([0, *np.flatnonzero(cuts) + 1, size])))
    # Left out there: the normal density's constant, and the first day's chance of a cleaning in the 60 days before.
    expected = logsumexp(ways) + size / 2 * np.log(2 * np.pi) + np.log1p(-((1 - DIRT.cleanings_per_day) ** 60))
    found = Segmentation(Days(np.arange(size) + 0.5, np.ones(size)), loss, NOISE, DIRT).likelihood
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("offset", [0, 0.5, -3])
def test_many_days_in_one_step_equal_a_day_at_a_time_even_far_from_the_prior(offset, monkeypatch):
    rng = np.random.default_rng(0)
    days = Days(np.cumsum(rng.integers(1, 3, 400)) + 0.5, rng.uniform(0.8, 2, 400))
    loss = 0.002 * (days.time % 37) + rng.normal(0, 0.004, 400) + offset * (days.time > 200)
    at_once = Segmentation(days, loss, NOISE, DIRT)
    monkeypatch.setattr(spells, "_DAYS_IN_ONE_STEP", 1)
    assert at_once.likelihood == pytest.approx(Segmentation(days, loss, NOISE, DIRT).likelihood, rel=1e-9)
    assert np.isfinite(at_once.likelihood)


def test_weighted_medians_agree_with_numpy():
    rng = np.random.default_rng(0)
    block, weights = rng.integers(8, size=333), rng.dirichlet(np.ones(8), 50)
    expected = [np.quantile(np.arange(333), 0.5, weights=own[block], method="inverted_cdf") for own in weights]
    assert _middles(block, weights).tolist() == expected


def test_the_equation_of_time_agrees_with_pvlib():
    days = np.arange(1, 367)
    assert equation_of_time(days) == pytest.approx(equation_of_time_spencer71(days), abs=1e-9)
