"""Splits a daily log performance into trend, season, weather and soiling, all fitted together.

When the plant was cleaned is not known, so cleanings are drawn from their posterior, the rest is fitted to each draw
by generalised least squares, and the fits are averaged. The draws are seeded: results repeat exactly.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pvfleet.methods.arrays import Floats, Mask
from pvfleet.methods.tracking.spells import Days, Dirt, Noise, Segmentation

_SETTLING_DRAWS, _KEPT_DRAWS = 12, 12
_FIRST_LOOK = 5  # draws after which a plainly clean plant is let go
_EVIDENCE_OVER_CLEAN, _EVIDENCE_OVER_REVERSED = 8.0, 12.0  # log likelihood
_BLOCK_DAYS = 60
_LEAST_NOISE = 3e-4
_OUTLIER = 4.0  # spreads


@dataclass(frozen=True)
class Decomposition:
    coefficients: Floats
    variance: Floats
    """Of each coefficient."""
    blocks: int
    """The stretches of time, taken as independent, that the variance rests on."""
    soiling: Floats
    """Each day's log loss."""
    cleaning: Floats
    """The chance that the plant was cleaned since the day before."""
    is_soiled: bool


@dataclass(frozen=True)
class _Fit:
    coefficients: Floats
    variance: Floats
    blocks: int
    residuals: Floats
    soiling: Floats
    starts: Mask


def decompose(days: Days, values: Floats, design: Floats) -> Decomposition:
    """`design` has a column for each smooth term, a constant among them."""
    clean, noise, tamed = _clean_fit(days, values, design)
    draws = _soiled_fits(days, values, design, clean, days.clean_likelihood(tamed - design @ clean.coefficients, noise))
    fits = draws or [clean]
    coefficients = np.array([fit.coefficients for fit in fits])
    return Decomposition(
        coefficients.mean(axis=0),
        np.mean([fit.variance for fit in fits], axis=0) + coefficients.var(axis=0),
        fits[-1].blocks,
        np.maximum(np.mean([fit.soiling for fit in fits], axis=0), 0),
        np.mean([fit.starts for fit in fits], axis=0),
        bool(draws),
    )


def _noise_of(days: Days, residuals: Floats, restarts: Mask | None = None) -> Noise:
    # One badly drawn spell must not pass for noise, or the next draw would see cleanings less well, and so on.
    limit = _OUTLIER * max(float(np.median(np.abs(residuals / days.scale))), _LEAST_NOISE) * days.scale
    residuals = np.clip(residuals, -limit, limit)
    standard = residuals / days.scale
    pairs = (np.diff(days.time) == 1) & (True if restarts is None else ~restarts[1:])
    expected = days.carry(Noise(1, 0.999999))[0][1:] * residuals[:-1] / days.scale[1:]
    memory = (standard[1:] * expected)[pairs].sum() / max((expected**2)[pairs].sum(), 1e-12)
    return Noise(max(float(np.sqrt(np.mean(standard**2))), _LEAST_NOISE), float(np.clip(memory, 0.01, 0.9)))


def _without_spikes(days: Days, values: Floats, design: Floats) -> Floats:
    """Pulls in a day that is far from both sides. A step, which is far from one side only, stays."""
    rest = values - design @ np.linalg.lstsq(design, values)[0]
    padded = np.pad(rest, 2, "reflect")
    middle = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    limit = _OUTLIER * max(float(np.median(np.abs(np.diff(rest)) / days.scale[1:])), _LEAST_NOISE) * days.scale
    return np.asarray(values - rest + np.where(np.abs(rest - middle) > limit, middle, rest))


def _clean_fit(days: Days, values: Floats, design: Floats) -> tuple[_Fit, Noise, Floats]:
    tamed = _without_spikes(days, values, design)
    noise = _noise_of(days, tamed - design @ np.linalg.lstsq(design, tamed)[0])
    white = days.whitened(np.column_stack([design, tamed]), noise)
    block = ((days.time - days.time[0]) // _BLOCK_DAYS).astype(int)
    edges = np.flatnonzero(np.diff(block, prepend=-1))
    coefficients, variance = _solve(_products(white, edges))
    nothing = np.zeros(len(values))
    return _Fit(coefficients, variance, len(edges), tamed - design @ coefficients, nothing, nothing > 0), noise, tamed


def _products(columns: Floats, starts: NDArray[np.intp]) -> Floats:
    """For each stretch of rows, the sums of products of all columns."""
    return np.array([columns[a:b].T @ columns[a:b] for a, b in pairwise([*starts.tolist(), len(columns)])])


def _solve(blocks: Floats) -> tuple[Floats, Floats]:
    """From each block's products of [design, values]: the coefficients and their variance.

    The variance comes from leaving out one block at a time, which holds whatever the noise does within a block.
    """
    total = blocks.sum(axis=0)
    ridge = 1e-9 * np.diag(np.diag(total)[:-1] + 1)
    inverse = np.linalg.inv(total[:-1, :-1] + ridge)
    without = total - blocks
    others = np.linalg.solve(without[:, :-1, :-1] + ridge, without[:, :-1, -1:])[:, :, 0]
    return inverse @ total[:-1, -1], np.maximum(others.var(axis=0) * (len(blocks) - 1), np.diag(inverse))


def _soiled_fits(days: Days, values: Floats, design: Floats, clean: _Fit, clean_likelihood: float) -> list[_Fit]:
    """The kept draws, or none if the series shows no soiling."""
    rng = np.random.default_rng(0)
    values = clean.residuals + design @ clean.coefficients
    loss = _upper_envelope(values, design) - values
    noise, dirt = _first_guess(days, clean.residuals, loss)
    loss = loss - 0.5 * noise.spread
    fits = []
    for draw in range(_SETTLING_DRAWS + _KEPT_DRAWS):
        cuts = Segmentation(days, loss, noise, dirt)
        if draw in (_FIRST_LOOK, _SETTLING_DRAWS):
            # Dirt builds slowly and goes at once. Noise, however it wanders, looks the same backwards.
            backwards = Segmentation(Days(days.time[-1] - days.time[::-1], days.scale[::-1]), loss[::-1], noise, dirt)
            share = 1.0 if draw == _SETTLING_DRAWS else 0.3
            if cuts.likelihood - backwards.likelihood < share * _EVIDENCE_OVER_REVERSED:
                return []
            if draw == _SETTLING_DRAWS and cuts.likelihood - clean_likelihood < _EVIDENCE_OVER_CLEAN:
                return []
        fit, noise, dirt = _refit(days, values, design, _draw(cuts, days, loss, dirt, rng), noise, dirt, rng)
        loss = design @ fit.coefficients - values
        fits.append(fit)
    return fits[_SETTLING_DRAWS:]


def _upper_envelope(values: Floats, design: Floats) -> Floats:
    """The smooth terms through the best tenth of the days: a quantile regression by reweighting."""
    weights = np.ones(len(values))
    for _ in range(30):
        weighted = design.T * weights
        fitted = design @ np.linalg.lstsq(weighted @ design, weighted @ values)[0]
        weights = np.where(values > fitted, 0.92, 0.08) / np.maximum(np.abs(values - fitted), 1e-3)
    return np.asarray(fitted)


def _first_guess(days: Days, residuals: Floats, loss: Floats) -> tuple[Noise, Dirt]:
    """From the jumps between days, and from how much more the series varies than they explain."""
    spread = max(1.2 * float(np.median(np.abs(np.diff(residuals)) / days.scale[1:])), _LEAST_NOISE)
    typical_loss = max(float(loss.mean()) - 1.4 * spread, 0.5 * spread)
    lag = min(5, len(residuals) // 4)
    slopes = (residuals[lag:] - residuals[:-lag]) / (days.time[lag:] - days.time[:-lag])
    rate = max(-float(np.median(slopes)), typical_loss / 40)
    return Noise(spread, 0.3), Dirt(rate, rate / 3, float(np.clip(rate / typical_loss, 0.01, 0.1)), 0.1)


@dataclass(frozen=True)
class _Draw:
    starts: NDArray[np.intp]
    dirty: Mask
    goes_on: Mask
    """Spells that follow no real cleaning: a long dry season, a dust storm, dirt that has levelled off."""
    built_up: Floats
    """The loss to be expected just before each spell."""


def _draw(cuts: Segmentation, days: Days, loss: Floats, dirt: Dirt, rng: np.random.Generator) -> _Draw:
    starts, dirty = cuts.draw(rng)
    running, edges = np.append(0, loss.cumsum()), np.clip([starts - 3, starts, starts + 3], 0, len(loss))
    before, after = np.where(starts > 0, np.diff(running[edges], axis=0) / np.maximum(np.diff(edges, axis=0), 1), 1)
    goes_on = dirty & ((after > 0.7 * before) | (starts == 0))
    built_up = np.zeros(len(starts))
    for spell, length in enumerate(np.diff(days.cleaned_at[starts]), 1):
        carried = max(after[spell - 1], 0) if goes_on[spell - 1] and spell > 1 else dirt.stays * built_up[spell - 1]
        built_up[spell] = min(carried + dirt.rate * length, 0.35)
        goes_on[spell] |= dirty[spell] and after[spell] > 0.8 * built_up[spell]
    return _Draw(starts, dirty, goes_on, built_up)


def _refit(
    days: Days, values: Floats, design: Floats, draw: _Draw, noise: Noise, dirt: Dirt, rng: np.random.Generator
) -> tuple[_Fit, Noise, Dirt]:
    """Given the spells: the smooth terms and the mean rate, with each spell's own level and rate integrated out."""
    starts = draw.starts
    is_start = np.zeros(len(values), bool)
    is_start[starts] = True
    spell = is_start.cumsum() - 1
    age = days.time - days.cleaned_at[starts][spell]
    # What a cleaning leaves is a share of what had built up.
    left = np.where(draw.goes_on, 0, draw.built_up)
    spreads = np.where(
        draw.goes_on[:, None],
        [0.3, 3 * dirt.rate],
        np.column_stack([dirt.stays_spread * left + 1e-6, 0 * left + dirt.rate_spread]),
    )
    effects = np.column_stack([np.ones(len(age)), age])
    white = days.whitened(np.column_stack([effects, design, -age, -left[spell], values]), noise, is_start)
    products = _products(white, starts)
    own_variance = np.linalg.inv(products[:, :2, :2] + np.eye(2) * spreads[:, None, :] ** -2)
    coupling = products[:, :2, 2:]
    marginal = products[:, 2:, 2:] - coupling.transpose(0, 2, 1) @ own_variance @ coupling
    blocks = np.add.reduceat(
        marginal, np.flatnonzero(np.diff((days.time[starts] - days.time[0]) // _BLOCK_DAYS, prepend=-1))
    )
    solution, variance = _solve(blocks)
    if not 2 * np.sqrt(variance[-1]) < solution[-1] < 0.7:
        # Cleanings are complete, for all that the data can show.
        solution, variance = (np.append(part, 0) for part in _solve(np.delete(np.delete(blocks, -2, 1), -2, 2)))
    smooth, rate, stays = solution[:-2], float(solution[-2]), float(solution[-1])
    own = (own_variance @ (coupling @ np.append(solution, -1))[:, :, None])[:, :, 0]
    soiling = rate * age + stays * left[spell] + (effects * own[spell]).sum(axis=1)
    residuals = values - design @ smooth + soiling
    jitter = (np.linalg.cholesky(own_variance) @ rng.standard_normal((len(starts), 2, 1)))[:, :, 0]
    # Each spell votes on a spread as far as it could show its own value.
    shown = (1 - np.diagonal(own_variance, axis1=1, axis2=2) / spreads**2)[~draw.goes_on].sum(axis=0)
    squares = (((own / spreads) ** 2)[~draw.goes_on].sum(axis=0) + 1) / (shown + 1)
    rate = max(rate, 1e-5)
    dirt = Dirt(
        rate=rate,
        rate_spread=float(np.clip(dirt.rate_spread * np.sqrt(squares[1]), rate / 15, rate)),
        cleanings_per_day=float(np.clip(len(starts) / (np.minimum(np.diff(days.time), 20).sum() + 1), 0.003, 0.15)),
        poor_share=float(np.clip((draw.dirty.sum() + 0.5) / (len(starts) + 5), 0.01, 0.7)),
        stays=stays,
        stays_spread=float(np.clip(dirt.stays_spread * np.sqrt(squares[0]), 0.02, 0.5)),
    )
    noise = _noise_of(days, residuals + (effects * jitter[spell]).sum(axis=1), is_start)
    return _Fit(smooth, variance[:-2], len(blocks), residuals, soiling, is_start), noise, dirt
