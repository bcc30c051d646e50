"""The plant file's JSON Schema, for editors."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from pvfleet.schemas.plant import Plant


class _ForEditors(GenerateJsonSchema):
    def default_schema(self, schema: Any) -> dict[str, Any]:
        # Stored defaults are not in the form that a user types: 15min is kept as 900.
        is_as_typed = isinstance(schema.get("default"), str | float | bool)
        return super().default_schema(schema) if is_as_typed else self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def plant_schema() -> str:
    """The text of docs/plant.schema.json."""
    schema = Plant.model_json_schema(schema_generator=_ForEditors)
    return json.dumps({"$schema": _ForEditors.schema_dialect, **schema}, indent=1, ensure_ascii=False) + "\n"
