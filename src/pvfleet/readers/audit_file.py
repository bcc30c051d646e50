"""The operator's expectations, from `_expectations.yaml` beside the plant files."""

from pathlib import Path

from pvfleet.readers.plant_file import validated, yaml_named
from pvfleet.readers.yaml_file import read_yaml
from pvfleet.schemas.audit import DEFAULT_EXPECTATIONS, Audit, Expectation

STEM = "_expectations"
DEFAULTS = [(f"default {index}", expectation) for index, expectation in enumerate(DEFAULT_EXPECTATIONS)]


def load_expectations(folder: Path) -> list[tuple[str, Expectation]]:
    """The expectations of the fleet in `folder`, each after the place that declares it, for use in messages."""
    path = yaml_named(folder, STEM)
    documents = [read_yaml(path)] if path else []
    settings = validated(Audit, documents[0].content, documents) if path else Audit()
    return [
        *(DEFAULTS if settings.defaults else ()),
        *((f"{path}: expectations[{index}]", expectation) for index, expectation in enumerate(settings.expectations)),
    ]
