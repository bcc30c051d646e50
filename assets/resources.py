"""The partitions and the resource that every asset shares."""

from pathlib import Path

import dagster as dg

from pvfleet.assets.fleet import Fleet

PLANTS = dg.DynamicPartitionsDefinition(name="pvfleet_plants")
RESOURCE_KEY = "pvfleet"
PLANT_JOB, FLEET_JOB = "pvfleet_plant", "pvfleet_publish"
PARTITION_TAG = "dagster/partition"
# Run tags that ask for some months to be read and computed again, whatever their fingerprints say.
FROM_TAG, TO_TAG = "pvfleet/from", "pvfleet/to"


class FleetFolders(dg.ConfigurableResource):  # type: ignore[type-arg]
    """Where the plant files are, and where results go."""

    plants: str
    out: str

    @property
    def fleet(self) -> Fleet:
        return Fleet(Path(self.plants), Path(self.out))
