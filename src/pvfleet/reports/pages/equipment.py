"""The equipment section of a plant's page: a heat map at each level, from the blocks down to strings and trackers."""

import numpy as np
import polars as pl

from pvfleet.reports.layout.document import Interactive, Tables

# Each day is sent as one character. `_BLANK` is the code of a day without data, and the next stands for 0 %.
# Each further code adds 2 %, up to `_HIGHEST_PCT`.
_BLANK, _HIGHEST_PCT = 35, 120
_RECENT_DAYS = 30  # a shortfall in these days weighs more in the order of the rows


def equipment_explorer(tables: Tables) -> Interactive | None:
    """The data of the heat maps, from `equipment_performance`, or None if no device has a value.

    A device shows its yield against its peers, and a tracker its time on target. A device without values, such as a
    block, shows the mean of the nearest devices within it that have some. The devices are sorted by their shortfall,
    which is the mean over the recent days plus the mean over all days.
    """
    days, devices = tables["equipment_performance"], tables["equipment"]
    if not days["relative"].count() and not days["within_5_deg"].count():
        return None
    names, parents = devices["id"].to_list(), dict(devices.select("id", "parent").iter_rows())
    first, last = days.select(first=pl.min("day"), last=pl.max("day")).row(0)
    values = np.full((len(names), (last - first).days + 1), np.nan, np.float32)
    positions = days.select(
        pl.col("equipment").replace_strict(names, range(len(names))), (pl.col("day") - first).dt.total_days()
    )
    values[tuple(positions.to_numpy().T)] = days.select(pl.coalesce("relative", "within_5_deg")).to_series().to_numpy()
    places, has_days = {name: index for index, name in enumerate(names)}, np.asarray(np.isfinite(values).any(axis=1))
    sums, counts = np.zeros((2, *values.shape), np.float32)
    shortfall = np.nan_to_num(1 - values.clip(None, 1))
    worst = shortfall[:, -_RECENT_DAYS:].mean(axis=1) + shortfall.mean(axis=1)
    is_shown = has_days.copy()
    for index in np.flatnonzero(has_days):
        ancestor, is_nearest = parents[names[index]], True
        while ancestor in places:
            place = places[ancestor]
            is_nearest &= not has_days[place]
            sums[place] += is_nearest * np.nan_to_num(values[index])
            counts[place] += is_nearest * np.isfinite(values[index])
            # A fault deep down must lift its ancestors to the top of their lists.
            worst[place], is_shown[place], ancestor = max(worst[place], worst[index]), True, parents[ancestor]
    values = np.where(counts > 0, sums / counts.clip(1), values)
    codes = (np.nan_to_num((50 * values).round().clip(0, _HIGHEST_PCT / 2), nan=-1) + _BLANK + 1).astype(np.uint8)
    labels, kinds = devices["name"].to_list(), devices["kind"].to_list()
    shown = [
        [names[i], labels[i], kinds[i], parents[names[i]], codes[i].tobytes().decode()]
        for i in np.argsort(-worst.round(3), kind="stable").tolist()
        if is_shown[i]
    ]
    caption = (
        "Each device's yield in percent of its peers', and each tracker's time within 5° of its target. The worst come "
        "first, and white has no data. Click a row to see it against its peers, and what lies within it."
    )
    return Interactive("equipment", {"first": str(first), "blank": _BLANK, "devices": shown}, caption)
