"""`fieldbit rollout`: offer the current build to boards, over the air."""

import json
import struct
from collections.abc import Sequence
from types import SimpleNamespace

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.deployment.state.ota_offers import Package, make_offers
from fieldbit.flashing.known_answers import KnownWindows, known_windows
from fieldbit.flashing.settings import profile_of, reads_per_slot
from fieldbit_codegen.output.manifest import Manifest

_FOR_THE_HOST = ("PROFILE", "RATES", "SITES", "FIELD_THRESHOLD")


def roll_out(
    deployment: Deployment, manifest: Manifest, sensors: Sequence[str]
) -> dict[str, Package]:
    """Offers each sensor, or else every one, the tables that `flash` would give it."""
    profiles = {name: profile_of(deployment, name) for name in sensors or deployment.sites.ids}
    tables = SensorTables(deployment, manifest)
    readings = {
        name: SampleWindows(deployment.config, tables, name) for name in {*profiles.values()}
    }
    by_id: dict[str, Package] = {}
    packages = {}
    for sensor, profile in profiles.items():
        own = tables.of_sensor(deployment.sites.index[sensor])
        if own.ID not in by_id:
            known = known_windows(own, readings[profile])
            by_id[own.ID] = pack(own, reads_per_slot(deployment, profile), known)
        packages[sensor] = by_id[own.ID]
    make_offers(deployment.folder, packages)
    return packages


def pack(tables: SimpleNamespace, reads: int, known: KnownWindows) -> Package:
    """As `firmware/package.py` reads it, once the service has put a signature and serial first."""
    needed = {name: value for name, value in vars(tables).items() if name not in _FOR_THE_HOST}
    arrays = {name: value for name, value in needed.items() if isinstance(value, bytes)}
    described = {
        "format": 1,
        "constants": {name: value for name, value in needed.items() if name not in arrays},
        "arrays": [(name, len(value)) for name, value in arrays.items()],
        "reads": reads,
        "bits": known.bits,
    }
    header = json.dumps(described, separators=(",", ":")).encode()
    parts = struct.pack("<I", len(header)), header, *arrays.values(), known.windows.tobytes()
    return Package(tables.ID, b"".join(parts))
