"""`pvfleet query`."""

import csv
import json
import math
import sys
from datetime import date, time
from decimal import Decimal
from pathlib import Path

from pvfleet.cli.console import print_table
from pvfleet.storage.query import query
from pvfleet.storage.store import Store


def print_query(sql: str, out: Path, style: str) -> None:
    names, rows = query(Store(out), sql)
    if style == "json":
        keys = [name if name not in names[:index] else f"{name}_{index}" for index, name in enumerate(names)]
        json.dump([dict(zip(keys, map(_for_json, row), strict=True)) for row in rows], sys.stdout, indent=1)
        print()
    elif style == "csv":
        csv.writer(sys.stdout, lineterminator="\n").writerows(map(_for_spreadsheet, row) for row in [names, *rows])
    else:
        numeric = [name for index, name in enumerate(names) if any(isinstance(row[index], int | float) for row in rows)]
        print_table(
            names, ([f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row] for row in rows), numeric
        )


def _for_json(value: object) -> object:
    match value:
        case float() | Decimal():
            return float(value) if math.isfinite(value) else None
        case None | int() | str():
            return value
        case date() | time():
            return value.isoformat()
        case list() | tuple():
            return [_for_json(item) for item in value]
        case dict():
            return {str(key): _for_json(item) for key, item in value.items()}
    return str(value)


def _for_spreadsheet(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
