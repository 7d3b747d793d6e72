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
from fieldbit_codegen.output.samplings import SamplingRecord, register_sampling

# Constants of the tables that no board uses, and that a package therefore leaves out.
_HOST_ONLY_CONSTANTS = ("PROFILE", "RATES", "SITES", "FIELD_THRESHOLD")


def roll_out(
    deployment: Deployment, manifest: Manifest, sensors: Sequence[str]
) -> dict[str, Package]:
    """Offer each sensor the tables that `flash` would give it, and return the packages by sensor.

    A package is the file of tables that a board downloads. Sensors with the same tables id share
    one package. If no sensors are named, every sensor gets an offer.
    """
    sensor_ids = sensors or deployment.sites.ids
    profile_by_sensor = {sensor: profile_of(deployment, sensor) for sensor in sensor_ids}
    sensor_tables = SensorTables(deployment, manifest)
    sample_windows_by_profile = {
        profile: SampleWindows(deployment.config, sensor_tables, profile)
        for profile in set(profile_by_sensor.values())
    }
    for profile in sample_windows_by_profile:
        sampling = SamplingRecord.of_profile(deployment.config, profile)
        register_sampling(deployment.folder, manifest.profiles[profile].tables, sampling)
    package_by_tables_id: dict[str, Package] = {}
    package_by_sensor = {}
    for sensor, profile in profile_by_sensor.items():
        tables = sensor_tables.of_sensor(deployment.sites.index[sensor])
        if tables.ID not in package_by_tables_id:
            # Windows with the host's bits, on which the board tests the new tables.
            known = choose_known_windows(tables, sample_windows_by_profile[profile])
            reads = reads_per_slot(deployment, profile)
            package_by_tables_id[tables.ID] = _make_package(tables, reads, known)
        package_by_sensor[sensor] = package_by_tables_id[tables.ID]
    make_offers(deployment.folder, package_by_sensor)
    return package_by_sensor


def _make_package(tables: SimpleNamespace, reads: int, known: KnownWindows) -> Package:
    """Return the tables in the form that `firmware/ota_tables.py` reads.

    `reads` is the number of measurements in a slot. `known` holds windows of readings and the
    host's bits for them, on which the board tests the new tables.

    The package has four parts: the header's length in 4 bytes, the JSON header, the arrays in the
    header's order, and the known windows as float32. When a board downloads the package, the
    service puts a signature and the offer's serial in front.
    """
    arrays = {}
    constants = {}
    for name, value in vars(tables).items():
        if name in _HOST_ONLY_CONSTANTS:
            continue
        if isinstance(value, bytes):  # the tables hold each array as bytes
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
