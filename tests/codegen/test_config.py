"""One schema reads `deployment.toml`, with a model or without one."""

import pytest

from fieldbit.deployment.folder import load
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.config.schema import NoModel
from tests.support.deployments import edit, write_deployment

WITHOUT_MODEL = """
[field]
threshold = 85

[window]
start = 2026-01-01T00:00:00Z
period = "1d"

[profiles.barn]
samples = 12
"""


def test_without_a_model_the_settings_are_read_and_the_rest_is_unset(tmp_path):
    config = read_config(write_deployment(tmp_path / "farm", WITHOUT_MODEL))
    field, barn = config.field_settings, config.profile_settings["barn"]
    assert not config.has_model and config.name == "farm"
    assert config.window.period_seconds == 86400
    assert (field.threshold, field.coordinates, field.grid) == (85, None, None)
    assert (barn.samples, barn.kind) == (12, None)


@pytest.mark.parametrize("part", ["field", "profiles"])
def test_asking_for_a_missing_model_names_the_next_step(tmp_path, part):
    folder = write_deployment(tmp_path, WITHOUT_MODEL, "id,x,y\na,0,0\n")
    with pytest.raises(NoModel, match="`fieldbit fit`"):
        getattr(read_config(folder), part)
    with pytest.raises(NoModel) as refusal:
        load(folder).require_model()
    assert str(refusal.value).startswith(f"{folder / 'deployment.toml'}: there is no model")


def test_a_misspelt_key_is_refused_before_there_is_a_model(tmp_path):
    folder = write_deployment(tmp_path, WITHOUT_MODEL.replace("samples", "sampels"))
    with pytest.raises(UserError, match=r"profiles\.barn\.sampels: .* did you mean 'samples'"):
        read_config(folder)


def test_a_spoiled_model_is_no_obstacle_to_work_that_ignores_it(tmp_path):
    path = write_deployment(tmp_path) / "deployment.toml"
    samples = read_config(tmp_path).profiles["point"].samples
    edit(path, "length = 1.5", "length = -1")
    edit(path, "noise_std = 0.1", 'noise_std = "low"')
    edit(path, "format = 1", 'format = 1\nfindings = "findings/lost.json"')
    with pytest.raises(UserError, match=r"field\.kernel\.length(.|\n)*point\.noise_std"):
        read_config(tmp_path)
    config = read_config(tmp_path, ignore_model=True)
    assert not config.has_model and config.profile_settings["point"].samples == samples
