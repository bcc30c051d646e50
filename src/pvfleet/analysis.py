"""The public names for declaring an analysis of your own. See docs/own-analysis.md."""

from pvfleet.assets.engine.declaration import Output, plant_asset
from pvfleet.schemas.plant import Plant
from pvfleet.schemas.tables.base import boolean, count, day, instant, number, table, text
from pvfleet.storage.tables import Tables

__all__ = ["Output", "Plant", "Tables", "boolean", "count", "day", "instant", "number", "plant_asset", "table", "text"]
