"""The `pvfleet` command. Each subcommand imports what it needs when it runs, so that --help is instant."""

import sys
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from pvfleet.errors import InputError

DEFAULT_OUT, DEMO_OUT = Path("pvfleet-out"), Path("pvfleet-demo")
_FOLDER = click.Path(file_okay=False, path_type=Path)
_DAY = click.DateTime(["%Y-%m-%d", "%Y-%m"])
_STATUSES = ("open", "ended", "confirmed", "rejected", "closed")


def _existing_out() -> Path:
    if DEFAULT_OUT.is_dir() or not DEMO_OUT.is_dir():
        return DEFAULT_OUT
    click.echo(f"These are the demo's results, in {DEMO_OUT}. For yours, give --out.", err=True)
    return DEMO_OUT


_plants = click.option("--plants", type=_FOLDER, default="plants", show_default=True, help="The folder of plant files.")
_plant = click.option("--plant", "only", multiple=True, metavar="ID", help="Only this plant. May be repeated.")
_results = click.option(
    "--out",
    type=_FOLDER,
    default=_existing_out,
    help=f"The results' folder.  [default: {DEFAULT_OUT}, or else {DEMO_OUT}]",
)
_last_plants = click.option(
    "--plants", type=_FOLDER, help="The folder of plant files.  [default: that of the last run]"
)
_format = click.option(
    "--format", "style", type=click.Choice(["table", "csv", "json"]), default="table", show_default=True
)
_jobs = click.option("--jobs", type=click.IntRange(1, 256), help="Plants to run side by side.  [default: one per core]")
_analyses = click.option(
    "--analyses",
    multiple=True,
    metavar="MODULE",
    envvar="PVFLEET_ANALYSES",
    type=click.Path(),
    help="A module or .py file with analyses of your own. May be repeated.",
)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(str(error), err=True)
            sys.exit(2)
        except OSError as error:
            if isinstance(error, BrokenPipeError):
                raise
            click.echo(f"{error.filename or 'pvfleet'}: {error.strerror or error}. Mend that and run again.", err=True)
            sys.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pvfleet")
def main() -> None:
    """Capacity tests and performance tracking for fleets of solar plants.

    Start with `pvfleet demo`, or draft a plant file from your own export with `pvfleet add`.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # an old Windows console cannot print ² or °


@main.command()
@click.option("--out", type=_FOLDER, default=DEMO_OUT, show_default=True, help="Where the demo's files and results go.")
@_jobs
def demo(out: Path, jobs: int | None) -> None:
    """Simulate a small fleet, run it and print the results."""
    from pvfleet.cli.running import run_demo

    sys.exit(run_demo(out, jobs))


@main.command()
@_plants
@click.option(
    "--out", type=_FOLDER, default=DEFAULT_OUT, show_default=True, help="Where results go. Nothing else is written."
)
@_plant
@click.option("--from", "first", type=_DAY, metavar="DATE", help="Read and compute again from this date's month on.")
@click.option("--to", "last", type=_DAY, metavar="DATE", help="Read and compute again up to this date's month.")
@_jobs
@_analyses
def run(
    plants: Path,
    out: Path,
    only: tuple[str, ...],
    first: datetime | None,
    last: datetime | None,
    jobs: int | None,
    analyses: tuple[str, ...],
) -> None:
    """Bring every plant's results up to date.

    Exits 0 when every plant was processed (a failed guarantee is a result), 1 when one was not, 2 on misuse.
    """
    if first and last and first > last:
        raise click.UsageError("--from is after --to.")
    from pvfleet.cli.running import run_and_report

    tags = {f"pvfleet/{name}": f"{day:%Y-%m-%d}" for name, day in (("from", first), ("to", last)) if day}
    sys.exit(run_and_report(plants, out, only, jobs, tags, analyses))


@main.command()
@click.argument("sql")
@_results
@_format
def query(sql: str, out: Path, style: str) -> None:
    """Run SQL on the results. Try "SHOW TABLES"."""
    from pvfleet.cli.querying import print_query

    print_query(sql, out, style)


@main.command()
@_results
@click.option("--month", type=_DAY, metavar="YYYY-MM", help="The month.  [default: the latest closed one]")
@_plant
@click.option(
    "--commentary",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A text for the report of each --plant, or else for the fleet's.  [default: ID.commentary.md, _commentary.md]",
)
def report(out: Path, month: datetime | None, only: tuple[str, ...], commentary: Path | None) -> None:
    """Write the monthly reports of the plants and the fleet, from the results of the last run."""
    from pvfleet.cli.reporting import write_reports

    write_reports(out, month.date().replace(day=1) if month else None, only, commentary)


@main.command()
@_results
@_last_plants
@_plant
@click.option("--all", "everything", is_flag=True, help="Every event, rejected ones too.")
@click.option("--status", "statuses", type=click.Choice(_STATUSES), multiple=True, help="Only events with this status.")
@_format
def events(
    out: Path, plants: Path | None, only: tuple[str, ...], everything: bool, statuses: tuple[str, ...], style: str
) -> None:
    """List the events that are open, the costliest first."""
    from pvfleet.cli.reviewing import list_events

    list_events(out, plants, only, statuses or _STATUSES * everything, style)


@main.command()
@click.argument("event_id", metavar="ID")
@_last_plants
@_results
@click.option("--confirm", is_flag=True, help="It is what pvfleet says.")
@click.option("--reject", is_flag=True, help="Nothing was wrong. It leaves availability, losses, verdicts and alerts.")
@click.option("--kind", help="What it was instead: outage, curtailment, snow or underperformance.")
@click.option("--cause", help="What caused it, in your own words or as one of pvfleet's causes.")
@click.option("--excuse/--no-excuse", default=None, help="The operator does not answer for it.")
@click.option("--category", help="For guarantees, such as scheduled_maintenance or force_majeure.")
@click.option("--close", is_flag=True, help="Nothing is left to do. It still counts.")
@click.option("--reopen", is_flag=True, help="Take back all that was decided. Its ticket and its note stay.")
@click.option("--ticket", help="Its number in your ticket system.")
@click.option("--note", help="A note, for the pages and the monthly report.")
def review(event_id: str, plants: Path | None, out: Path, **options: Any) -> None:
    """Record a decision about an event, in a CSV file beside its plant file. The next run applies it."""
    from pvfleet.cli.reviewing import Decision, review_event

    review_event(out, plants, event_id, Decision(**options))


@main.command()
@_results
@_last_plants
@click.option("--port", type=click.IntRange(1, 65535), default=3000, show_default=True)
@_analyses
def ui(out: Path, plants: Path | None, port: int, analyses: tuple[str, ...]) -> None:
    """Serve the Dagster UI on this machine, and keep results up to date while it runs."""
    from pvfleet.cli.serving import serve

    sys.exit(serve(out, plants, port, analyses))


@main.command()
@click.argument("exports", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@_plants
@click.option(
    "--plant",
    "--id",
    "plant_id",
    metavar="ID",
    help="The plant's id, new or existing.  [default: the first export's name]",
)
@click.option("--timezone", help="The site's time zone, such as America/Chicago.")
@click.option("--label", type=click.Choice(["start", "end"]), help="What a stamp marks of its interval.")
@click.option("--dc-kw", type=click.FloatRange(0, min_open=True), help="The DC nameplate.")
@click.option("--database", metavar="URL", help="A database to draft from, as SQLAlchemy takes it.")
@click.option("--table", help="Its table or view.")
def add(
    exports: tuple[Path, ...],
    plants: Path,
    plant_id: str | None,
    timezone: str | None,
    label: str | None,
    dc_kw: float | None,
    database: str | None,
    table: str | None,
) -> None:
    """Draft a plant file from SCADA exports or a database's table, or add them to a plant that has one."""
    from pvfleet.cli.adding import add_plant
    from pvfleet.schemas.fetched import Database

    if bool(database) != bool(table) or not (exports or database):
        raise click.UsageError("Name one or more exports, or give both --database and --table.")
    add_plant(
        exports, plants, plant_id, timezone, label, dc_kw, Database(url=database, table=table) if database else None
    )


@main.command()
@_plants
@_plant
@click.option(
    "--preview", type=click.Path(file_okay=False, path_type=Path), help="A folder for a page of charts for each plant."
)
@click.option("--out", type=_FOLDER, help="An output folder, whose archived exports are read too.")
def check(plants: Path, only: tuple[str, ...], preview: Path | None, out: Path | None) -> None:
    """Show how each plant's files are read. Nothing is run or stored."""
    from pvfleet.cli.checking import check_plants

    sys.exit(check_plants(plants, only, preview, out))


@main.command()
@_plants
@_plant
@click.option("--format", "form", type=click.Choice(["xlsx", "csv"]), default="xlsx", show_default=True)
def sheets(plants: Path, only: tuple[str, ...], form: str) -> None:
    """Write blank commissioning sheets beside the plant files. Nothing is overwritten."""
    from pvfleet.cli.blank_sheets import write_blank_sheets

    write_blank_sheets(plants, only, form)


@main.command()
@click.argument("plant_id", metavar="PLANT")
@_results
@click.option("--file", "files", multiple=True, metavar="NAME", help="Only this archived export. May be repeated.")
@click.option("--lost", is_flag=True, help="Only the finding about exports that are gone.")
@click.option("--yes", is_flag=True, help="Delete without asking.")
def forget(plant_id: str, out: Path, files: tuple[str, ...], lost: bool, yes: bool) -> None:
    """Delete what is stored of a plant, or one archived export. It first shows what would go."""
    from pvfleet.cli.forgetting import forget as forget_stored

    forget_stored(out, plant_id, files, lost, yes)


@main.command()
def schema() -> None:
    """Print the plant file's JSON Schema, for editors."""
    from pvfleet.schemas.json_schema import plant_schema

    click.echo(plant_schema(), nl=False)
