"""Which findings matter most, where there is room for only a few."""

import polars as pl

_MAX_MESSAGES = 5


def ranked(findings: pl.DataFrame, episodes: pl.DataFrame | None = None) -> pl.DataFrame:
    """The findings, worst first: by the energy that their event in `episodes` lost, and then by how long they last."""
    losses = {} if episodes is None else dict(episodes.select("id", "lost_kwh").iter_rows())
    lost = pl.Series([losses.get(event) or 0 for event in findings["event_id"]], dtype=pl.Float64)
    length = pl.col("last_day") - pl.col("first_day")
    return findings.sort(pl.lit(lost), length, descending=True, nulls_last=True, maintain_order=True)


def worst_first(findings: pl.DataFrame, episodes: pl.DataFrame | None = None) -> str:
    """One text with the messages of the worst findings, and how many of each kind are left out."""
    rows = ranked(findings, episodes)
    rest = rows.slice(_MAX_MESSAGES).group_by("kind", maintain_order=True).len()
    kinds = ", ".join(f"{count} {kind}" for kind, count in rest.iter_rows())
    more = [f"And {rest['len'].sum()} more: {kinds}."] if kinds else []
    return " ".join([*rows["message"].head(_MAX_MESSAGES), *more])
