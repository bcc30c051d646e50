"""What is put into finished reports: that they are out of date, that a month has changed, and links to the months."""

from contextlib import suppress
from datetime import date
from pathlib import Path

import polars as pl

from pvfleet.assets.fleet.monthly import as_issued
from pvfleet.locations import stored_names
from pvfleet.reports.layout.render import figures_in, with_months, with_notice
from pvfleet.reports.layout.stale import CHANGED, marked
from pvfleet.reports.monthly.months import changes, figures_of, monthly_rows
from pvfleet.storage.asset_folder import ISSUED
from pvfleet.storage.atomic import read_json, write_bytes, write_json
from pvfleet.storage.fingerprints import fingerprint
from pvfleet.storage.query import table_of
from pvfleet.storage.store import Store

_MONTHS = {
    "performance": "SELECT m.*, dc_kw FROM performance m JOIN plants USING (plant) WHERE period = 'month'",
    "budget": "FROM budget",
    "event_losses": """
        SELECT plant, date_trunc('month', day)::DATE AS day, sum(lost_kwh) AS lost_kwh FROM event_losses GROUP BY ALL
    """,
}
_MONTHLY_PAGES = f"{ISSUED}[0-9][0-9][0-9][0-9]-[0-9][0-9].html"


def set_notices(store: Store) -> None:
    """In every plant's folder and in the fleet's. Call it under the warehouse lock."""
    months = monthly_rows({name: table_of(store, sql) for name, sql in _MONTHS.items()})
    by_plant = months.partition_by("plant", as_dict=True)
    latest = table_of(store, f"SELECT plant, file FROM reports WHERE starts_with(file, '{ISSUED}')")
    rewritten, done, now = set(latest.iter_rows()), read_json(store.noticed), {}
    for plant, is_stale, error in table_of(store, "SELECT plant, stale, error FROM plants").iter_rows():
        reason = error or "The plant's files or settings have changed since. Run pvfleet again."
        notice = f"These are earlier results. {reason}" if is_stale else None
        folder, its_months = store.plant(plant), by_plant.get((plant,), months.clear())
        with folder.lock(), suppress(PermissionError):  # a file that is held open gets its notice next time
            files = sorted(folder.reports.glob("*.*"))
            current = [p for p in files if not p.name.startswith(ISSUED) or (plant, p.name) in rewritten]
            wanted = fingerprint(notice, its_months.write_json(), [path.name for path in current])
            if done.get(plant) != (found := fingerprint(wanted, stored_names(folder.reports))):
                _mark_stale(current, notice)
                _link_months(folder.reports, its_months, current)
                found = fingerprint(wanted, stored_names(folder.reports))
            now[plant] = found
    with suppress(PermissionError):
        _link_months(store.reports, months, [])
    write_json(store.noticed, now)


def _rewrite(path: Path, before: bytes, after: bytes) -> None:
    if after != before:
        write_bytes(path, after)


def _mark_stale(files: list[Path], notice: str | None) -> None:
    """Pages come first, since a program may hold one of the others open."""
    for path in sorted(files, key=lambda path: (path.suffix != ".html", path.suffix)):
        if path.suffix == ".html":
            _rewrite(path, page := path.read_bytes(), with_notice(page, notice))
        elif notice and path.suffix in (".pdf", ".xlsx"):
            _rewrite(path, content := path.read_bytes(), marked(path.name, content))


def _link_months(folder: Path, months: pl.DataFrame, current: list[Path]) -> None:
    """`current` are the files that a run writes afresh. Any other report stays, and says what has changed."""
    links = []
    for path in folder.glob(_MONTHLY_PAGES):
        month, news = date.fromisoformat(f"{path.stem.removeprefix(ISSUED)}-01"), None
        if path in current:
            as_issued(path).unlink(missing_ok=True)
        else:
            page = path.read_bytes()
            news = changes(figures_in(page), figures_of(months.filter(period_start=month)))
            _rewrite(path, page, with_notice(page, news, "THE FIGURES HAVE CHANGED since this report was written"))
            _mark_changed(path.with_suffix(".pdf"), bool(news))
        links.append((month, path.name, bool(news)))
    if (index := folder / "index.html").exists():
        _rewrite(index, page := index.read_bytes(), with_months(page, links))


def _mark_changed(pdf: Path, has_changed: bool) -> None:
    kept = as_issued(pdf)
    if has_changed and pdf.exists():
        if not kept.exists():
            write_bytes(kept, pdf.read_bytes())
        _rewrite(pdf, content := pdf.read_bytes(), marked(pdf.name, content, CHANGED))
    elif kept.exists():
        kept.replace(pdf)
