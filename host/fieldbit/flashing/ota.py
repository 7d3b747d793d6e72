"""`fieldbit rollout`: offer the current build to boards, over the air."""

import json
import struct
from collections.abc import Sequence
from types import SimpleNamespace

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.deployment.state.ota_offers import Package, make_offers
from fieldbit.flashing.known_answers import KnownWindows, choose_known_windows
from fieldbit.flashing.settings import profile_of, reads_per_slot
from fieldbit_codegen.output.manifest import Manifest

# Constants of the tables that no board uses, and that a package therefore leaves out.
_HOST_ONLY_CONSTANTS = ("PROFILE", "RATES", "SITES", "FIELD_THRESHOLD")


def roll_out(
    deployment: Deployment, manifest: Manifest, sensors: Sequence[str]
) -> dict[str, Package]:
    """Offer each sensor the tables that `flash` would give it, and return the packages by sensor.

    A package is the file of tables that a board downloads. If no sensors are named, every sensor
    gets an offer.
    """
    profiles = {name: profile_of(deployment, name) for name in sensors or deployment.sites.ids}
    sensor_tables = SensorTables(deployment, manifest)
    sample_windows = {
        profile: SampleWindows(deployment.config, sensor_tables, profile)
        for profile in set(profiles.values())
    }
    by_tables_id: dict[str, Package] = {}
    by_sensor = {}
    for sensor, profile in profiles.items():
        tables = sensor_tables.of_sensor(deployment.sites.index[sensor])
        if tables.ID not in by_tables_id:
            known = choose_known_windows(tables, sample_windows[profile])
            reads = reads_per_slot(deployment, profile)
            by_tables_id[tables.ID] = _make_package(tables, reads, known)
        by_sensor[sensor] = by_tables_id[tables.ID]
    make_offers(deployment.folder, by_sensor)
    return by_sensor


def _make_package(tables: SimpleNamespace, reads: int, known: KnownWindows) -> Package:
    """Return the tables in the form that `firmware/ota_tables.py` reads.

    `reads` is the number of measurements in a slot. The layout is the header's length in 4 bytes,
    the JSON header, the arrays in the header's order, and the known windows' readings as float32.
    The service puts a signature and the offer's serial in front of that, for each board.
    """
    arrays = {}
    constants = {}
    for name, value in vars(tables).items():
        if name in _HOST_ONLY_CONSTANTS:
            continue
        if isinstance(value, bytes):
            arrays[name] = value
        else:
            constants[name] = value
    header = {
        "format": 1,
        "constants": constants,
        "arrays": [(name, len(data)) for name, data in arrays.items()],
        "reads": reads,
        "bits": known.bits,
    }
    header_json = json.dumps(header, separators=(",", ":")).encode()
    header_length = struct.pack("<I", len(header_json))
    parts = [header_length, header_json, *arrays.values(), known.windows.tobytes()]
    return Package(tables.ID, b"".join(parts))
