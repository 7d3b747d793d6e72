"""The ids of the released samples stay what their releases made them.

Each id is a digest of JSON, so renaming a stored key or adding a default would change it. A
released fleet would then show as running old tables, and its deployment would be built again.

Tables that are calibrated by simulation differ in their last digits between processors. For those,
the test pins the digest of the build's inputs, which decides whether they are built again.
"""

import json
import shutil
import zipfile
from pathlib import Path

import pytest

from fieldbit.deployment.folder import load
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.store.versions import model_id
from fieldbit_codegen.build import build, ensure_built
from fieldbit_codegen.config.schema import digest
from fieldbit_codegen.output.manifest import read_manifest
from fieldbit_codegen.output.registry import read_registry

SAMPLES = Path(__file__).parent
MODEL_IDS = {
    "v1": "d261ce30",
    "v1-served": "aa41b532",
    "v2": "59cf2eda",
    "v3": "d261ce30",
    "v4": "aa41b532",
    "v5": "aa41b532",
    "v6": "aa41b532",
    "v9-history": "1def7602",
}
FINGERPRINTS = {
    "v1": {
        "point": "78790e9b2f0a968f",
        "integral": "a5fd33e0fb86d0c4",
        "counting": "ad9dc4c6d3aae873",
    },
    "v1-served": {"point": "5c4c3e9795f8982d", "integral": "1b711c8ca7d82f4d"},
    "v2": {"point": "236e754f7e4034dc"},
    "v3": {"point": "6411ac3f32d120b8", "integral": "830757859a80393b"},
    "v4": {"point": "5c4c3e9795f8982d", "integral": "1b711c8ca7d82f4d"},
    "v5": {"point": "5c4c3e9795f8982d", "integral": "1b711c8ca7d82f4d"},
    "v6": {"point": "5c4c3e9795f8982d", "integral": "1b711c8ca7d82f4d"},
    "v9-history": {"point": "31bc2b447454da25"},
}
TABLES_IDS = {
    "v1": {"point": "1401911d", "integral": "01148fb5", "counting": "de058e2b"},
    "v1-served": {"point": "ac94eff3", "integral": "59fe7c5c"},
    "v2": {"point": "f75f0d49"},
    "v5": {"point": "b4d1efec", "integral": "b2cfbc26"},
    "v6": {"point": "b4d1efec", "integral": "b2cfbc26"},
    "v9-history": {"point": "4f130cce"},
}
V2_SENSOR_TABLES_IDS = ["f75f0d3f", "f75f0d54", "f75f0d68", "f75f0d23", "f75f0d1c", "f75f0d62"]


def unpack(sample, tmp_path):
    """Copy a sample's deployment into a folder of the test's own, with its build in place."""
    folder = tmp_path / sample
    if (SAMPLES / sample / "backup.zip").exists():
        with zipfile.ZipFile(SAMPLES / sample / "backup.zip") as backup:
            backup.extractall(folder)
    else:
        shutil.copytree(SAMPLES / sample, folder)
    if (folder / "built").exists():
        (folder / "built").rename(folder / "build")
    return folder


@pytest.mark.parametrize("sample", MODEL_IDS)
def test_the_model_keeps_its_id_and_each_profile_its_fingerprint(sample, tmp_path):
    config = load(unpack(sample, tmp_path)).config
    assert model_id(config.field) == MODEL_IDS[sample]
    assert {name: config.fingerprint(name) for name in config.profiles} == FINGERPRINTS[sample]


@pytest.mark.parametrize("sample", TABLES_IDS)
def test_a_released_build_is_still_current(sample, tmp_path):
    def refuse_to_calibrate(label, done):
        pytest.fail(f"The tables were built again: {label}")

    folder = unpack(sample, tmp_path)
    manifest = ensure_built(folder, load(folder).config, refuse_to_calibrate)
    assert {name: built.tables for name, built in manifest.profiles.items()} == TABLES_IDS[sample]


def test_learned_tables_are_built_again_with_the_same_id_for_each_sensor(tmp_path):
    folder = unpack("v2", tmp_path)
    released = read_manifest(folder).profiles["point"]
    shutil.rmtree(folder / "build")
    shutil.rmtree(folder / "tables")
    deployment = load(folder)
    manifest = build(folder, deployment.config)
    rebuilt = manifest.profiles["point"]
    assert (rebuilt.tables, rebuilt.source) == (released.tables, released.source)
    assert SensorTables(deployment, manifest).ids == V2_SENSOR_TABLES_IDS


@pytest.mark.parametrize(("sample", "name"), [("v2", "ed19740a"), ("v9-history", "9f4d2fef")])
def test_findings_are_written_as_they_were_and_so_keep_their_name(sample, name, tmp_path):
    config = load(unpack(sample, tmp_path)).config
    content = config.findings.model_dump_json()
    assert content == (SAMPLES / sample / f"findings/{name}.json").read_text().strip()
    assert digest(content)[:8] == name
    assert config.sampling_id("point") == config.findings.profiles["point"].sampling


@pytest.mark.parametrize("sample", MODEL_IDS)
def test_records_of_tables_are_written_as_they_were(sample, tmp_path):
    folder = unpack(sample, tmp_path)
    released = {path.stem: json.loads(path.read_text()) for path in (folder / "tables").iterdir()}
    records = read_registry(folder)
    assert {tables: json.loads(record.to_json()) for tables, record in records.items()} == released
