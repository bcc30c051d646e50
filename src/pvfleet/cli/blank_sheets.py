"""`pvfleet sheets`: the blank sheets for a plant's commissioning."""

from collections.abc import Sequence
from pathlib import Path

from pvfleet.cli.console import chosen_plants, say
from pvfleet.errors import InputError
from pvfleet.methods.commissioning.requirements import has_dc_tests, questions_for, size_of
from pvfleet.readers.plant_file import load_plant
from pvfleet.reports.equipment.blanks import Blank, as_csv, as_workbook
from pvfleet.schemas.commissioning import Commissioning
from pvfleet.schemas.plant import Plant

_STRINGS_BY_DEFAULT = 20


def _blanks_for(plant: Plant) -> dict[str, Blank]:
    settings = plant.commissioning
    assert settings
    questions = [[test, item, question] for (test, item), question in questions_for(plant).items()]
    blanks = {"checklists": Blank(["test", "item", "question", "result", "remark", "date"], questions)}
    if has_dc_tests(plant):
        columns = ["string", "modules", "poa", "t_module", "polarity", *["combiner_v"] * settings.combiner_boxes]
        columns += ["voc_v", "isc_a", "test_voltage_v", "insulation_mohm", *["diode_v"] * settings.blocking_diodes]
        columns += ["wet_insulation_mohm"] * ("wet_insulation" in settings.also_required)
        columns += ["group", "date"]
        count = settings.string_count or _STRINGS_BY_DEFAULT
        names = [f"S{number:0{max(len(str(count)), 2)}}" for number in range(1, count + 1)]
        blanks["strings"] = Blank(columns, [[name, settings.modules_per_string] for name in names])
        blanks["continuity"] = Blank(
            ["conductor", "continuity_ohm", "date"], [["Array frames"], ["Main earthing terminal"]]
        )
    for survey in ("infrared", "shade"):
        if survey in settings.also_required or (survey == "infrared" and size_of(plant) == "large"):
            blanks[survey] = Blank(
                ["item", "finding", "value", "result", *["poa"] * (survey == "infrared"), "date"], []
            )
    if "voltage_to_ground" in settings.also_required:
        blanks["voltage_to_ground"] = Blank(["item", "voltage", "result", "date"], [])
    return blanks


def write_blank_sheets(folder: Path, only: Sequence[str], form: str) -> None:
    for plant_id in chosen_plants(folder, only):
        plant = load_plant(folder, plant_id).plant
        if plant.commissioning is None and not only:
            say(f"{plant_id} has no commissioning block. Name it with --plant to get its sheets all the same.")
            continue
        blanks = _blanks_for(plant.model_copy(update={"commissioning": plant.commissioning or Commissioning()}))
        target = folder / plant_id / "commissioning"
        if (folder / plant_id).is_file():
            raise InputError(f"{folder / plant_id}: it is a file, and the sheets need a folder of that name.")
        target.mkdir(parents=True, exist_ok=True)
        for key, blank in blanks.items():
            path = target / f"{key}.{form}"
            if path.exists():
                say(f"{path} is there already, and stays as it is.")
            else:
                path.write_bytes(as_workbook(key, blank) if form == "xlsx" else as_csv(blank))
                say(f"Wrote {path}")
        say(f"\nOnce a sheet is filled in, name it in {plant_id}.yaml:\n\ncommissioning:")
        for key in blanks:
            say(f'  {key}: {{file: "{{plant}}/commissioning/{key}.{form}"}}')
