"""Great Expectations on the warehouse, with its Data Docs."""

import logging
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import duckdb

from pvfleet.errors import InputError, listed, suggestion
from pvfleet.schemas.audit import Expectation, Outcome
from pvfleet.storage.query import connect
from pvfleet.storage.store import Store
from pvfleet.storage.views import RECORD_VIEWS


def load_library() -> None:
    """Imports Great Expectations, which takes seconds, with its analytics and its log switched off."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import_module("great_expectations")


def audit(store: Store, expectations: Sequence[tuple[str, Expectation]]) -> tuple[list[Outcome], list[str]]:
    """The outcomes, and the mistakes in those expectations that could not be tried.

    Each expectation comes with the place that declares it, for messages.
    """
    load_library()
    docs = store.reports / "audit"
    outcomes, mistakes = [], list[str]()
    with (
        _noted(mistakes),
        warnings.catch_warnings(),
        connect(
            store, with_lake=any(expectation.table in RECORD_VIEWS for _, expectation in expectations)
        ) as connection,
    ):
        warnings.simplefilter("ignore")
        context = _context(docs)
        source = context.data_sources.add_pandas("warehouse")
        groups: dict[tuple[str, str | None], list[tuple[str, Expectation]]] = {}
        for place, expectation in expectations:
            groups.setdefault((expectation.table, expectation.where), []).append((place, expectation))
        for number, ((table, where), group) in enumerate(groups.items(), 1):
            with _noted(mistakes):
                rows, name = _rows(connection, table, where, group[0][0]), f"{table}_{number}"
                outcomes += [(table, *outcome) for outcome in _validate(context, source, name, rows, group, mistakes)]
        shutil.rmtree(docs, ignore_errors=True)
        context.build_data_docs()
    pages = {
        page.parts[-4]: page.relative_to(store.reports).as_posix() for page in docs.glob("validations/*/*/*/*.html")
    }
    return [Outcome(table, name, problem, pages.get(suite)) for table, suite, name, problem in outcomes], mistakes


@contextmanager
def _noted(mistakes: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        mistakes.append(str(error))


def _context(docs: Path) -> Any:
    import great_expectations as gx
    from great_expectations.data_context.types import base

    site = {
        "class_name": "SiteBuilder",
        "show_how_to_buttons": False,
        "store_backend": {"class_name": "TupleFilesystemStoreBackend", "base_directory": str(docs.resolve())},
        "site_index_builder": {"class_name": "DefaultSiteIndexBuilder"},
    }
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
        data_docs_sites={"audit": site},
    )
    return gx.get_context(project_config=config, mode="ephemeral")


def _rows(connection: duckdb.DuckDBPyConnection, table: str, where: str | None, place: str) -> Any:
    names = [name for (name,) in connection.execute("SHOW TABLES").fetchall()]
    if table not in names:
        raise InputError(f'{place}: there is no table "{table}". {suggestion(table, names)}')
    try:
        return connection.table(table).filter(where or "true").df()
    except duckdb.Error as error:
        raise InputError(f"{place}: where: {str(error).splitlines()[0]}") from None


def _built(place: str, expectation: Expectation, rows: Any) -> Any:
    from great_expectations.expectations import registry

    columns, known = list(rows.columns), registry.list_registered_expectation_implementations()
    if expectation.expect not in known:
        raise InputError(
            f'{place}: there is no expectation "{expectation.expect}". {suggestion(expectation.expect, known)}'
        )
    if (column := expectation.arguments.get("column")) and column not in columns:
        raise InputError(f'{place}: {expectation.table} has no column "{column}". {suggestion(str(column), columns)}')
    try:
        return registry.get_expectation_impl(expectation.expect)(
            **_with_dates(expectation.arguments, rows), meta={"place": place}
        )
    except Exception as error:  # its own errors share no base class
        raise InputError(
            f"{place}: {' '.join(str(error).split())}. See the Great Expectations gallery for its arguments."
        ) from None


def _with_dates(arguments: dict[str, Any], rows: Any) -> dict[str, Any]:
    """pandas holds dates as instants, and will not compare those with a plain date or with text."""
    import pandas as pd

    column = rows[arguments["column"]] if "column" in arguments else None
    if column is None or not pd.api.types.is_datetime64_any_dtype(column):
        return arguments

    def instant(value: Any, is_end: bool) -> Any:
        moment, is_day = pd.Timestamp(str(value)), len(str(value)) <= len("YYYY-MM-DD")
        if is_end and is_day and column.dt.tz and not arguments.get("strict_max"):
            moment += pd.Timedelta(days=1, microseconds=-1)
        return (moment if moment.tzinfo else moment.tz_localize(column.dt.tz)).to_pydatetime()

    bounds = {
        key: instant(arguments[key], key == "max_value") for key in ("min_value", "max_value") if arguments.get(key)
    }
    sets = (
        {"value_set": [instant(value, False) for value in arguments["value_set"]]} if "value_set" in arguments else {}
    )
    return arguments | bounds | sets


def _validate(
    context: Any, source: Any, name: str, rows: Any, group: list[tuple[str, Expectation]], mistakes: list[str]
) -> list[tuple[str, str, str | None]]:
    import great_expectations as gx

    built = []
    for place, expectation in group:
        with _noted(mistakes):
            built.append(_built(place, expectation, rows))
    if not built:
        return []
    suite = context.suites.add(gx.ExpectationSuite(name, expectations=built))
    batch = source.add_dataframe_asset(name).add_batch_definition_whole_dataframe(name)
    definition = context.validation_definitions.add(gx.ValidationDefinition(name=name, data=batch, suite=suite))
    index = {"unexpected_index_column_names": ["plant"]} if "plant" in rows.columns else {}
    results = definition.run(
        batch_parameters={"dataframe": rows}, result_format={"result_format": "SUMMARY", **index}
    ).results
    declared = dict(group)
    return [
        (name, declared[r.expectation_config.meta["place"]].title, None if r.success else _problem(r.result))
        for r in results
    ]


def _problem(result: Mapping[str, Any]) -> str:
    if "unexpected_count" not in result:
        return (
            f"The value is {result['observed_value']}." if "observed_value" in result else "It could not be worked out."
        )
    plants = dict.fromkeys(
        row["plant"] for row in result.get("partial_unexpected_index_list", []) if isinstance(row, dict)
    )
    return f"{result['unexpected_count']} row(s) do not meet it" + (f", as in {listed(plants)}." if plants else ".")
