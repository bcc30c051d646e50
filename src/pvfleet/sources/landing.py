"""Asks one source, and lands each whole piece of its answer in the archive."""

import io
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module

from pvfleet.errors import InputError, listed
from pvfleet.readers.scada.exports import Export
from pvfleet.schemas.sources import Source
from pvfleet.sources.base import Fetcher, Piece, Request, SourceError, Status
from pvfleet.storage.archive import Copy, Judge
from pvfleet.variables import without_secrets

_MODULES = {"database": "database", "service": "weather", "server": "server"}
_IN_WORDS = {
    "unreachable": "cannot be reached",
    "timed_out": "timed out",
    "refused": "was refused",
    "empty": "sent an empty reply",
    "cut_short": "sent a reply that was cut short",
    "not_set_up": "cannot be asked",
}
_SAVE_EVERY_S = 2.0  # the archive's index, while a server's files land
_MAX_MESSAGE_CHARS = 400


@dataclass(frozen=True)
class Outcome:
    status: Status
    problem: str | None
    pieces: int
    """How many have landed."""


class _Merged:
    """Tells the archive that a merged table has all the readings of its earlier copy, which can therefore go."""

    def continues(self, earlier: Copy, later: Copy) -> bool:
        return False

    def has_readings_of(self, earlier: Copy, later: Copy) -> bool:
        return True


def kind_of(source: Source) -> str:
    """Which kind of fetched source this is: "database", "service" or "server"."""
    return "database" if source.database else "service" if source.service else "server"


def name_of(source: Source) -> str:
    """The source's name for a message, such as "the database scada". It never holds a secret."""
    return f"the {kind_of(source)} {source.landed_files[0].partition('://')[2].partition('/')[0]}"


@contextmanager
def errors_without_secrets(source: Source) -> Iterator[None]:
    """Any failure becomes a `SourceError` whose message is a sentence without secrets."""
    try:
        yield
    except (SourceError, InputError) as error:
        urls = [*source.urls, *(block.url for block in (source.database, source.service) if block and block.url)]
        keys = list(filter(None, [source.service.api_key, source.service.email] if source.service else []))
        status = error.status if isinstance(error, SourceError) else "not_set_up"
        words = without_secrets(str(error), urls, keys)[:_MAX_MESSAGE_CHARS].rstrip(". ")
        words += "." * (words[-1:] != "?")
        names = dict.fromkeys(re.findall(r"\$\{(\w+)\}", " ".join([*urls, *keys])))
        is_login = status == "refused" and re.search(
            r"(?i)authenticat|login (failed|incorrect)|password|\b40[13]\b", words
        )
        words += f" Check the account{', and ' * bool(names)}{listed(names)}." * bool(is_login)
        raise SourceError(status, f"{name_of(source)} {_IN_WORDS[status]}: {words}") from None


def land(request: Request, judge: Judge, report: Callable[[int, Piece], None] = lambda count, piece: None) -> Outcome:
    """Fetches what is new into the archive, and gives the source's status.

    What has landed before a failure stays, and the next fetch goes on from there. `judge` compares the versions of a
    server's file. `report` is called after each piece, with the count so far.
    """
    fetch: Fetcher = import_module(f"pvfleet.sources.{_MODULES[kind_of(request.source)]}").fetch
    archive, count, saved_at = request.archive, 0, time.monotonic()
    try:
        with errors_without_secrets(request.source):
            for piece in fetch(request):
                _take_in(piece, request, judge)
                count += 1
                if piece.cursor or time.monotonic() - saved_at > _SAVE_EVERY_S:
                    archive.save()
                    saved_at = time.monotonic()
                report(count, piece)
    except SourceError as error:
        return Outcome(error.status, str(error), count)
    finally:
        archive.save()
    return Outcome("ok", None, count)


def _take_in(piece: Piece, request: Request, judge: Judge) -> None:
    archive, content = request.archive, piece.content
    export = Export(piece.signature or [], len(content), lambda: content, partial(io.BytesIO, content))
    if problems := archive.take_in({piece.name: export}, (), _Merged() if piece.signature is None else judge, True):
        raise OSError(problems[0])
    if piece.cursor:
        archive.index.fetched[request.pattern] = piece.cursor
