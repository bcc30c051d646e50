"""Inverters that run, and lag their peers."""

from collections.abc import Iterator, Mapping
from statistics import median

import numpy as np
import polars as pl

from pvfleet.methods.arrays import Floats, Indexes, Mask, as_float
from pvfleet.methods.groups import Groups
from pvfleet.methods.healthy.peers import Expectation, Peers
from pvfleet.methods.healthy.sky import SkyState
from pvfleet.schemas.base import HOUR
from pvfleet.schemas.equipment import Device
from pvfleet.schemas.tables.equipment import DAY_PARTS

_MIN_RUNNING_HOURS = 2.0
"""An inverter's day is judged only if it runs unconstrained in sunshine for at least this many hours."""
_MIN_FULL_LOAD_HOURS = 0.5
"""An inverter's day is judged only if its peers make more than this many hours of full load likely in that time."""
_MIN_LAG_SHARES = {1: 0.3, 3: 0.05, 11: 0.025}
"""An inverter or a DC device is weak if it lags its healthy level on so many days by more than this share (days:
share)."""
_MIN_LAG_NOISES = {1: 12.0, 3: 6.0, 11: 3.0}
"""A weak device's lag must also be more than this many times the median change from day to day (days: multiple)."""
_MIN_LAG_MONTHLY_CHANGES = 3.0
"""With over half a year of days, the lag must also be more than this many times the median change from month to month.
Seasons and soiling make such changes in a healthy inverter."""
_MIN_DAYS = 6
"""A device is searched for weak periods only if it has at least this many days."""
_RECENT_DAYS = 15
"""A fall is measured against the median of this many healthy days before it."""
_SEASONAL_SHARE = 0.08
"""The level before a fall is taken as at most this share below the year's median, so a slow slide counts in the end.
Other modules or another tilt move a healthy inverter this far."""
_ABOVE_MEDIAN_SHARE = _SEASONAL_SHARE / 8
"""The level before a shallow fall is taken as at most this share above the year's median."""
_STILL_WEAK_SHARE = 0.5
"""A weak period goes on while the lag is more than this share of the least that begins one."""
_MAX_PAUSE_DAYS = 7
"""A weak period goes on across up to this many days that do not show it. A stalled tracker does not show under
cloud."""
_DEEP_FALL_SHARE = 0.2
"""A fall of more than this share is deep. It is measured from the recent days however high they were, and within a weak
period it can be a second fault."""
_MIN_FIRST_FAULT_DAYS = 30
"""A second fault is a separate event only if the first has lasted at least this many days."""
_BELOW_RATING_SHARE = 0.05
"""A rated inverter was weak from its first day if its better days are more than this share below those of its rated
peers. Arrays as built differ by less."""
_MIN_AGEING_YEARS = 3.3
"""A plant's only two inverters are allowed to age apart if the data spans more than this many years. A step change is
then a minority of their yearly changes."""
_DIM_SHARE = 0.45
"""The light is weak while an inverter would make less than this share of its highest power."""
_BRIGHT_SHARE = 0.7
"""The light is strong while an inverter would make more than this share of its highest power."""
_MIDDAY_HOURS = 1.5
"""Midday lasts this many hours on each side of solar noon."""
_OVERCAST_CLEARNESS = 0.5
"""The sky is overcast while irradiance is under this share of the clear sky's."""
_MIN_CAPPED_LAG_SHARE = 0.06
"""An inverter may be derating on a day warmer than the median if it lags by more than this share in strong light."""
_MIN_CAPPED_LAG_NOISES = _MIN_LAG_NOISES[3]
"""On a day of derating, the lag in strong light is more than this many times the median daily change in weak light."""
_MIN_BRIGHT_OVER_DIM_LAG = 3
"""On a day of derating, the lag in strong light is more than this many times the lag in weak light."""
_DERATED_YIELD_SHARE = 0.99
"""A day with a status of derating counts if the inverter makes less than this share of its healthy energy."""
_MIN_DERATED_DAYS = 5
"""At least this many days of derating make a weak period."""
_MAX_COOL_DAYS = 21
"""Days of derating belong to one weak period if they are at most this many judged days apart."""

_YEAR_DAYS, _MONTH_DAYS = 365, 30
_BETTER_DAYS_QUANTILE = 0.8
_NOISE_DAYS, _MAX_LOCAL_NOISE = 121, 1.5  # the window of the local noise, and its limit over that of all days
_STARTING_DAYS = 3  # taken as healthy
_STARTING_QUANTILE = 0.7  # of the first year, as the highest typical level
_DAYS = pl.Schema(
    {"inverter": pl.String(), "day": pl.Date()}
    | dict.fromkeys(("energy_kwh", "all_day", "running", "overcast", "light"), pl.Float64())
    | dict.fromkeys((*DAY_PARTS, "dim", "bright", "air", "says_derating"), pl.Float64())
)


def peer_days(
    records: pl.DataFrame, peers: Peers, expected: Expectation, runs: Mask, is_sunny: Mask, sky: SkyState, derates: Mask
) -> pl.DataFrame:
    """A row for each inverter and day, with its energy over what its peers make likely. It needs two inverters.

    Only sunshine counts. `runs` marks where an inverter runs undisturbed, and `derates` where its status says so.

    - `energy_kwh` and `all_day`: its energy, and the ratio with stops and limits included.
    - `running`: the ratio while it runs without clipping. It is null on a day with too little of that.
    - `morning`, `midday`, `afternoon`, `dim` and `bright`: the same in a part of the day or of the light.
    - `overcast`: the ratio under cloud, by its size alone.
    - `says_derating`: the share of its bright time with that status.
    - `light`: the peers' power over the nominal power, and `air`: the mean air temperature in °C.
    """
    tables, hours = [pl.DataFrame(schema=_DAYS)], records["seconds"].to_numpy() / HOUR
    days = Groups(records["day"].to_physical().to_numpy(), hours)
    level, nominal = peers.common_level(), records["unit_kw"].to_numpy()

    def ratio(made_kw: Floats, expected_kw: Floats, mask: Mask, min_expected_kwh: float) -> Floats:
        """Each day's ratio of the two energies within `mask`. With a least energy, it also needs the least hours."""
        mask = mask & np.isfinite(made_kw + expected_kw)
        made_kwh, expected_kwh, day_hours = (
            days.total(np.where(mask, values * hours, 0)) for values in (made_kw, expected_kw, 1)
        )
        is_enough = (expected_kwh > min_expected_kwh) & (day_hours >= _MIN_RUNNING_HOURS * bool(min_expected_kwh))
        return np.where(is_enough, made_kwh / expected_kwh, np.nan)

    light = ratio(level, nominal, is_sunny & runs.any(axis=0), 0)
    parts = np.digitize(sky.hour, (-_MIDDAY_HOURS, _MIDDAY_HOURS))
    air = ratio(records["t_ambient"].to_numpy(), np.ones(len(hours)), is_sunny, 0)
    for index, inverter in enumerate(peers.inverters if len(peers.inverters) > 1 else ()):
        made_kw, most_kw = peers.readings[index], float(peers.most_kw[index, 0])
        expected_kw = np.minimum(expected.unclipped_kw[index], most_kw)
        counts, min_kwh = runs[index] & is_sunny, _MIN_FULL_LOAD_HOURS * most_kw
        is_unclipped, is_bright = counts & ~peers.is_clipped[index], expected_kw > _BRIGHT_SHARE * most_kw
        columns = {
            **{
                part: ratio(made_kw, expected_kw, is_unclipped & (parts == number), 0)
                for number, part in enumerate(DAY_PARTS)
            },
            "dim": ratio(made_kw, expected_kw, is_unclipped & (expected_kw < _DIM_SHARE * most_kw), 0),
            "bright": ratio(made_kw, expected_kw, is_unclipped & is_bright, 0),
            "air": air,
            "says_derating": ratio(1.0 * derates[index], np.ones(len(hours)), counts & is_bright, 0),
            "energy_kwh": days.sum_and_count(np.where(is_sunny, made_kw * hours, np.nan))[0],
            "all_day": ratio(made_kw, expected_kw, is_sunny, 0),
            # While it clips, it would hide a lost string.
            "running": ratio(made_kw, expected_kw, is_unclipped, min_kwh),
            "overcast": ratio(made_kw, inverter.size * level, counts & (sky.clearness < _OVERCAST_CLEARNESS), 0),
            "light": light,
        }
        table = pl.DataFrame({"inverter": inverter.id, "day": records["day"].gather(days.starts), **columns})
        tables.append(table.fill_nan(None).drop_nulls("energy_kwh").select(_DAYS.names()))
    return pl.concat(tables)


def against_peers(days: pl.DataFrame, devices: Mapping[str, Device]) -> pl.DataFrame:
    """All years' `peer_days`, with each inverter's healthy level and its weak periods.

    It adds `sound`, which is what `running` would be if the inverter were healthy, and `weak_since`, the first day of
    the weak period. `relative` and `relative_running` are `all_day` and `running` over `sound`. `devices` gives the
    ratings, which show an inverter that was weak from its first day.
    """
    running, rows = pl.col("running"), days.sort("inverter", "day").with_columns(scale=1.0)
    if days["inverter"].n_unique() == 2:
        # Of two peers either may have moved. So each is compared with the irradiance, and then with the better one.
        typical = (running * pl.col("light").fill_null(1)).quantile(_BETTER_DAYS_QUANTILE).over("inverter")
        rows = rows.with_columns(scale=typical / typical.mean() * _aged_apart(rows))
        better = pl.when(running.count().over("day") > 1).then((running / pl.col("scale")).max().over("day"))
        rows = rows.with_columns(pl.col("scale") * better)
    shortfalls = _against_ratings(rows, devices)
    judged = [_judged(part, shortfalls.get(part["inverter"][0], 1.0)) for part in rows.partition_by("inverter")]
    return pl.concat(judged) if judged else _judged(rows, 1.0)


def _aged_apart(rows: pl.DataFrame) -> pl.Series:
    """For each row, the factor by which one of two inverters has aged against the other.

    Its rate is the median of ln(`running` / `running` a year before). The factor is 1 in a history too short for a step
    change to be a minority of those pairs.
    """
    earlier = rows.select("inverter", pl.col("day").dt.offset_by("1y"), was="running").unique(
        ["inverter", "day"], keep="first"
    )
    pairs = rows.join(earlier, on=["inverter", "day"], how="left", maintain_order="left")
    years = (pl.col("day") - pl.min("day")).dt.total_days() / _YEAR_DAYS
    slope = (pl.col("running") / pl.col("was")).log().median().over("inverter").fill_nan(None).fill_null(0)
    return pairs.select(aged=(slope * (years - years.mean()) * (years.max() > _MIN_AGEING_YEARS)).exp())["aged"]


def _against_ratings(rows: pl.DataFrame, devices: Mapping[str, Device]) -> dict[str, float]:
    """For each inverter that was weak from its first day, its better days' yield over that of its rated peers.

    The peers have the same declared orientation. Another orientation also gives less in a year. So without a declared
    one, the inverter must give less under cloud too.
    """
    better_days = pl.col("running", "overcast").quantile(_BETTER_DAYS_QUANTILE)
    levels = rows.group_by("inverter").agg(better_days).sort("inverter").rows()
    rated = [
        (devices[name], running, overcast)
        for name, running, overcast in levels
        if name in devices and devices[name].dc_kw and running
    ]
    shares = {}
    for device, running, overcast in rated:
        plane = device.tilt, device.azimuth
        peers = [
            (peer_running, peer_overcast)
            for peer, peer_running, peer_overcast in rated
            if peer is not device and (peer.tilt, peer.azimuth) == plane
        ]
        under_cloud = [peer_overcast for _, peer_overcast in peers if peer_overcast]
        share = running / np.median([peer_running for peer_running, _ in peers]) if peers else 1.0
        if device.tilt is None and overcast and under_cloud:
            share = max(share, overcast / np.median(under_cloud))
        if share < 1 - _BELOW_RATING_SHARE:
            shares[device.id] = float(share)
    return shares


def _judged(days: pl.DataFrame, of_rating: float) -> pl.DataFrame:
    """One inverter's days with the columns that `against_peers` adds. `of_rating` comes from `_against_ratings`."""
    known = days.filter((pl.col("running") / pl.col("scale")).is_finite())
    scale = known["scale"].to_numpy()
    yields = known["running"].to_numpy() / scale
    healthy, first = weak_periods(yields, of_rating)
    first = np.where(first < 0, _derating_periods(known, healthy * scale), first)
    since = known["day"].gather(pl.Series(first).set(pl.Series(first < 0), None))
    known = known.select("day", sound=healthy * scale, weak_since=since, is_weak=first >= 0)
    days = days.join(known, on="day", how="left", maintain_order="left")
    # A day that is too dull to judge lies within a weak period if the days on both sides do.
    is_within = pl.col("is_weak").forward_fill() & pl.col("is_weak").backward_fill().fill_null(True)
    healthy_level = pl.col("sound").forward_fill().backward_fill()
    return days.drop("scale").with_columns(
        weak_since=pl.when(is_within).then(pl.col("weak_since").forward_fill()),
        sound=healthy_level,
        relative=pl.col("all_day") / healthy_level.fill_null(1),
        relative_running=pl.col("running") / pl.col("sound"),
    )


def _derating_periods(days: pl.DataFrame, healthy: Floats) -> Indexes:
    """For each day, the position of the first day of the period of derating that it lies in, or −1.

    A day is derated if its status says so, or if it is warm and lags in strong light alone. Derating comes and goes
    with the heat, so cool days in between do not end the period.
    """
    bright, dim = (1 - pl.col(name) / (pl.col(name) / healthy).median() / healthy for name in ("bright", "dim"))
    noise = (pl.col("dim") / healthy).diff().abs().median()
    is_capped = (
        (bright > pl.max_horizontal(_MIN_CAPPED_LAG_SHARE, _MIN_CAPPED_LAG_NOISES * noise))
        & (dim < bright / _MIN_BRIGHT_OVER_DIM_LAG)
        & (pl.col("air") > pl.median("air"))
    )
    is_derated = is_capped | ((pl.col("says_derating") > 0) & (pl.col("running") / healthy < _DERATED_YIELD_SHARE))
    flagged, first = np.flatnonzero(days.select(is_derated.fill_null(False)).to_series()), np.full(days.height, -1)
    for run in np.split(flagged, np.flatnonzero(np.diff(flagged) > _MAX_COOL_DAYS) + 1):
        if len(run) >= _MIN_DERATED_DAYS:
            first[run[0] : run[-1] + 1] = run[0]
    return first


def weak_periods(yields: Floats, of_rating: float) -> tuple[Floats, Indexes]:
    """For each day the healthy level, and the position of the first day of the weak period that it lies in, or −1.

    `yields` are a device's days against its peers. A fault comes or goes at once, and seasons and ageing do neither. So
    falls are sought both forwards and backwards in time, for each length in `_MIN_LAG_SHARES`.

    `of_rating` is below 1 for a device whose better days reach only that share of its rating. All its days are weak.
    """
    first, healthy = np.full(len(yields), -1), np.full(len(yields), np.median(yields) if len(yields) else 1.0)
    if len(yields) < _MIN_DAYS:
        return healthy, first
    changes = pl.Series(np.abs(np.diff(yields, prepend=yields[1]) / yields))
    # Yields scatter more in some seasons. But so do they in a fault, which must not hide itself.
    local_noise = changes.rolling_median(_NOISE_DAYS, min_samples=1, center=True)
    noise = local_noise.clip(None, _MAX_LOCAL_NOISE * as_float(changes.median())).to_numpy()
    monthly = pl.Series(yields).rolling_median(_RECENT_DAYS, min_samples=1, center=True).pct_change(_MONTH_DAYS).abs()
    seasonal_lag = _MIN_LAG_MONTHLY_CHANGES * as_float(monthly.median()) if len(yields) > _YEAR_DAYS / 2 else 0
    before = np.full(len(yields), np.nan)
    for days, lag in _MIN_LAG_SHARES.items():
        min_lags = np.maximum(_MIN_LAG_NOISES[days] * noise, max(lag, seasonal_lag))
        backward = _levels_before(yields[::-1], min_lags[::-1], days)[::-1]
        before = np.fmax(before, np.fmax(_levels_before(yields, min_lags, days), backward))
    if of_rating < 1:
        before = np.fmax(before, np.quantile(yields, _BETTER_DAYS_QUANTILE) / of_rating)
    before = _across_pauses(before)
    is_weak = np.isfinite(before)
    for period in np.split(np.arange(len(yields)), np.flatnonzero(np.diff(is_weak)) + 1):
        if is_weak[period[0]]:
            first[period] = period[0]
            for second in _second_faults(yields, period):
                first[second] = second[0]
    # Outside the weak periods it is the level of the first year, so that slow ageing shows in the table.
    typical = np.median(yields[~is_weak][:_YEAR_DAYS]) if (~is_weak).any() else np.nan
    return np.where(is_weak, before, typical), first


def _across_pauses(levels: Floats) -> Floats:
    """The levels of weak periods, carried across the few days of NaN between two of them."""
    if np.isnan(levels).all():
        return levels
    runs = pl.DataFrame({"level": levels}, nan_to_null=True).with_columns(run=pl.col("level").is_null().rle_id())
    is_pause = (pl.len().over("run") <= _MAX_PAUSE_DAYS) & pl.col("level").backward_fill().is_not_null()
    filled = pl.coalesce("level", pl.when(is_pause).then(pl.col("level").forward_fill()))
    return runs.select(filled)["level"].to_numpy()


def _second_faults(yields: Floats, period: Indexes) -> Iterator[Indexes]:
    """The positions of the days of each deep and lasting fall within a weak period that has already lasted."""
    is_lower = np.isfinite(_levels_before(yields[period], np.full(len(period), _DEEP_FALL_SHARE), max(_MIN_LAG_SHARES)))
    for part in np.split(period, np.flatnonzero(np.diff(is_lower)) + 1):
        if is_lower[part[0] - period[0]] and part[0] - period[0] >= _MIN_FIRST_FAULT_DAYS:
            yield part


def _never_falls(yields: Floats, smooth: Floats, min_lags: Floats) -> bool:
    """Whether no day lags behind even the highest level that `_levels_before` could hold it against.

    That is so for most devices, and saves going through their days one by one.
    """
    recent, typical = (pl.Series(yields).rolling_median(days, min_samples=1) for days in (_RECENT_DAYS, _YEAR_DAYS))
    highest = np.maximum(recent.to_numpy(), typical.cum_max().to_numpy() * (1 - _SEASONAL_SHARE)) * (1 + 1e-9)
    lags = 1 - smooth[_STARTING_DAYS:] / highest[_STARTING_DAYS - 1 : -1]
    return bool((lags <= min_lags[_STARTING_DAYS:]).all())


def _levels_before(yields: Floats, min_lags: Floats, days: int) -> Floats:
    """For each day of a period that starts with a fall, the level before that fall. Other days are NaN.

    The yields are smoothed by a rolling median over `days`. The lag must exceed `min_lags` on that many days. The level
    before stands however long the period lasts, so a permanent fault never becomes the normal level.
    """
    levels, healthy, index = np.full(len(yields), np.nan), yields[:_STARTING_DAYS].tolist(), _STARTING_DAYS
    smooth = pl.Series(yields).rolling_median(days, min_samples=1, center=True).to_numpy()
    if _never_falls(yields, smooth, min_lags):
        return levels
    # The first days may lie at the top of a season, so the year to come shows what is typical.
    highest = np.quantile(yields[:_YEAR_DAYS], _STARTING_QUANTILE) if len(yields) > _YEAR_DAYS / 2 else np.inf
    typical = min(median(healthy), highest)
    while index < len(yields):
        recent = median(healthy[-_RECENT_DAYS:])
        if len(healthy) < 2 * _RECENT_DAYS or len(healthy) % _RECENT_DAYS == 0:  # it hardly moves from day to day
            typical = min(median(healthy[-_YEAR_DAYS:]), highest if len(healthy) < _YEAR_DAYS / 2 else np.inf)
        # A shallow fall from above the typical level is none, and a slide far below it is one however slow.
        level = min(max(recent, typical * (1 - _SEASONAL_SHARE)), typical * (1 + _ABOVE_MEDIAN_SHARE))
        level = max(level, recent * (smooth[index] < (1 - _DEEP_FALL_SHARE) * recent))
        if 1 - smooth[index] / level > min_lags[index]:
            lag = 1 - smooth[index:] / level
            low = np.flatnonzero(lag > _STILL_WEAK_SHARE * min_lags[index])
            last_before_pause = np.append(np.flatnonzero(np.diff(low) > _MAX_PAUSE_DAYS), len(low) - 1)[0]
            low = low[: last_before_pause + 1]
            if (lag[low] > min_lags[index]).sum() >= days:
                end = index + low[-1] + 1
                levels[index:end], index = typical if level > recent else level, end
                continue
        healthy.append(yields[index])
        index += 1
    return levels
