"""The asset that asks a plant's databases, servers and weather services."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import dagster as dg

from pvfleet.assets.engine.asking import Asked, as_memo, asked_in, is_due, key_of
from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.assets.engine.step import Step
from pvfleet.assets.inputs.archived import Readings, exports_of, update_archive
from pvfleet.assets.inputs.monthly_readings import SourceIndex, known_files
from pvfleet.errors import InputError
from pvfleet.readers.plant_file import PlantFile
from pvfleet.readers.scada.source import SourceReader
from pvfleet.schemas.tables.base import frame
from pvfleet.schemas.tables.sources import FETCHED_SOURCES
from pvfleet.sources.base import Piece, Request
from pvfleet.sources.landing import kind_of, land, name_of
from pvfleet.storage.archive import Archive
from pvfleet.storage.fingerprints import fingerprint

_LONG_FETCH, _LOG_EVERY = 4, 2.0  # pieces, and seconds


@plant_asset(
    group="inputs",
    tables=[FETCHED_SOURCES],
    settings=["scada", "site"],
    applies=lambda plant: any(source.is_fetched for source in plant.scada),
    warns={"sources_answer": "Every database, server and weather service answered in full when it was last asked."},
    first=update_archive,
    is_reusable=False,
)
def landed_sources(step: Step) -> Output:
    """Fetches what is new from each database, server and weather service that is due, and lands it in the archive."""
    if step.folder is None:  # a notebook reads what has landed
        return Output({FETCHED_SOURCES: frame(FETCHED_SOURCES)})
    plant, archive, before = step.plant, Archive(step.folder.archive), asked_in(step.memo)
    manifest = step.folder.asset("raw_scada").manifest()
    known, asked, pieces = known_files(manifest.memo if manifest else None), dict[str, Asked](), 0
    fetched = [(index, source) for index, source in enumerate(plant.scada) if source.is_fetched]
    # A service comes last, since it is asked for the days that the others have.
    for index, source in sorted(fetched, key=lambda pair: bool(pair[1].service)):
        last = before.get(key := key_of(source, plant))
        span = span_of_files(step.file, archive.folder, known) if source.service else None
        first_day = f"{span[0]:%Y-%m-%d}" if span else ""
        if key not in asked and (step.redo or not last or last.first_day != first_day or is_due(source, last, True)):
            months = {name: file.months for name, file in known[index].files.items()} if index in known else {}
            request = Request(step.file, source, archive, _redone(step, months), span)
            now, outcome = datetime.now(UTC), land(request, Readings(step.file, archive), _reporter(request))
            answered_at = now if outcome.status == "ok" else last.answered_at if last else None
            asked[key], pieces = (
                Asked(now, outcome.status, outcome.problem, answered_at, first_day),
                pieces + outcome.pieces,
            )
        elif last:
            asked.setdefault(key, last)
    rows = []
    for index, source in fetched:
        state, patterns = asked[key_of(source, plant)], source.landed_files
        copies = [c for c in archive.index.copies if any(step.file.names(pattern, c.name) for pattern in patterns)]
        rows.append(
            {
                "source": index,
                "kind": kind_of(source),
                "status": state.status,
                "problem": state.problem,
                "asked_at": state.at,
                "answered_at": state.answered_at,
                "files": len(copies),
                "content": fingerprint([(copy.name, copy.sha256) for copy in copies]),
            }
        )
    table = frame(FETCHED_SOURCES, rows)
    return Output(
        {FETCHED_SOURCES: table},
        {"sources": table.drop("content")},
        {"sources_answer": " ".join(table["problem"].drop_nulls())},
        memo=as_memo(asked),
        work={"files fetched": pieces},
    )


def _redone(step: Step, months: dict[str, list[str]]) -> Callable[[str], bool]:
    """A file whose months are not known may have any."""

    def is_redone(name: str) -> bool:
        if "://" not in name:
            return name in step.redo
        return bool(step.redo) and (name not in months or any(month in step.redo for month in months[name]))

    return is_redone


def span_of_files(
    file: PlantFile, archive: Path | None, known: dict[int, SourceIndex]
) -> tuple[datetime, datetime] | None:
    """Of the readings of all sources but the services. Only the files that are not `known` as they are get read."""
    ends: list[datetime | None] = []
    for index, source in enumerate(file.plant.scada):
        with suppress(InputError):  # reading it will say so
            if source.service:
                continue
            reader, files = (
                SourceReader(file, index, exports_of(file, index, archive)),
                known[index].files if index in known else {},
            )
            unchanged = {
                name: one.summary
                for name, one in files.items()
                if name in reader.files and reader.files[name].signature == one.signature
            }
            for _ in reader.read(unchanged):
                pass
            ends += [end for summary in reader.summaries.values() for end in (summary.first, summary.last)]
    found = list(filter(None, ends))
    return (min(found), max(found)) if found else None


def _reporter(request: Request) -> Callable[[int, Piece], None]:
    """A worker has no line to the command's progress bar, so it writes to the terminal and to Dagster's log."""
    logged_at = -_LOG_EVERY

    def report(count: int, piece: Piece) -> None:
        nonlocal logged_at
        if count + piece.left >= _LONG_FETCH and (time.monotonic() - logged_at >= _LOG_EVERY or not piece.left):
            logged_at = time.monotonic()
            text = f"{request.file.id}: {count} of {count + piece.left} fetched from {name_of(request.source)}"
            print(f"  {text}", file=sys.stderr, flush=True)
            dg.get_dagster_logger().info(text)

    return report
