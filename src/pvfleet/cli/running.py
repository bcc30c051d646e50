"""`pvfleet run` and `pvfleet demo`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from pvfleet.assets.engine.fleet import Fleet
from pvfleet.assets.engine.user_modules import module_names
from pvfleet.assets.fleet.alerting import alert_log
from pvfleet.cli.console import chosen_plants, say
from pvfleet.cli.progress import shown_progress
from pvfleet.cli.summary import print_summary
from pvfleet.errors import listed
from pvfleet.pipelines.home import usable_cores
from pvfleet.pipelines.runner import PublishError, run_fleet
from pvfleet.storage.archive import only_copies
from pvfleet.storage.query import connect, query


def run_and_report(
    plants: Path,
    out: Path,
    only: Sequence[str],
    jobs: int | None,
    tags: Mapping[str, str],
    analyses: Sequence[str] = (),
) -> int:
    fleet, chosen = Fleet(plants, out, module_names(analyses)), chosen_plants(plants, only)
    try:
        with shown_progress(jobs or usable_cores()) as progress:
            states = run_fleet(fleet, chosen, jobs, tags, progress)
    except PublishError as error:
        say(str(error), "red", stderr=True)
        return 1
    with connect(fleet.store):
        errors = print_summary(fleet.store, [state.id for state in states])
        _print_warnings(fleet)
    if not fleet.analyses and (unread := [state.id for state in states if state.file and state.file.plant.custom]):
        say(f"custom has no effect in {listed(unread)}: no analyses of your own are loaded. Add --analyses.", "yellow")
    for message in errors:
        say(message, "red", stderr=True)
    return 1 if errors else 0


def _print_warnings(fleet: Fleet) -> None:
    store = fleet.store
    _, lost = query(
        store, "SELECT plant || ': ' || message FROM findings WHERE kind IN ('files_lost', 'source_failed')"
    )
    texts = [*(text for (text,) in lost), *alert_log(store).problems]
    if aside := [plant_id for plant_id in store.stored_plants() if store.plant(plant_id).is_set_aside]:
        texts.append(
            f"{fleet.plants} has no file for {listed(aside, 20)}, now left out of the results. The stored data is set "
            "aside, and comes back with the file. Only pvfleet forget deletes it."
        )
    for plant_id in aside:
        if names := only_copies(store.plant(plant_id).archive, fleet.plants):
            texts.append(
                f"No plant reads {listed(names, 2)} from the archive of {plant_id}. If that was renamed, give the new "
                "file the same site block, and a pattern in files that fits those names."
            )
    if orphans := fleet.files_without_a_plant():
        texts.append(f"No plant file goes with {listed(orphans)}, which has no effect. Give it the plant's new name.")
    if waiting := store.waiting_files():
        texts.append(
            f"Another program holds the earlier version of these open: {listed(map(str, waiting))}. Close it, and the "
            "next run puts them in place."
        )
    if "[" in str(home := store.dagster_home.resolve()):
        texts.append(f'Dagster ignores {home / "dagster.yaml"}, since that path has a "[". Choose another --out.')
    for text in texts:
        say(f"Warning: {text}", "yellow", stderr=True)


def run_demo(out: Path, jobs: int | None) -> int:
    from pvfleet.demo.fleet import write_demo_fleet

    plants = out / "plants"
    say(
        f"Simulating the demo fleet in {plants}. Its weather is real; its plants and readings are simulated.",
        stderr=True,
    )
    write_demo_fleet(plants)
    status = run_and_report(plants, out, (), jobs, {})
    say(f'Next: pvfleet ui --out {out}, or pvfleet query "SHOW TABLES" --out {out}')
    return status
