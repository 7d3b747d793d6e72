"""Fitting takes windows and truths as data, wherever they come from."""

import shutil

import numpy as np

from fieldbit.logs.windows import Windows
from fieldbit.pilot.fit_folder import read_fit_inputs
from fieldbit.pilot.fitting.fit import fit
from fieldbit.pilot.fitting.inputs import FitOptions, PilotData, Slots
from fieldbit_codegen.common.progress import ignore_progress
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.config.schema import Columns
from fieldbit_codegen.model.signal import Sampling
from tests.support.weather import NETWORK, PILOT, THRESHOLD


def test_arrays_give_the_model_that_the_same_logs_give(built, tmp_path):
    folder = NETWORK.write_unfitted(tmp_path / "farm", slice(12))
    inputs = read_fit_inputs(folder, FitOptions(threshold=THRESHOLD, test="learned"))
    shutil.rmtree(folder)  # so that nothing more can be read

    readings = NETWORK.readings[:12, PILOT].round(2)
    truth = NETWORK.damp[:12, PILOT].round(3)
    truth[1::2] = np.nan
    sensor, window = np.indices(truth.shape).reshape(2, -1)
    windows = Windows(sensor, window, readings.reshape(-1, 24), truth.ravel())
    slots = Slots(Sampling(kind="point", samples=24, duration=23, noise_std=0), per_day=24)
    truths = windows[~np.isnan(windows.truth)]
    data = PilotData({"point": slots}, {"point": windows}, truths, Columns())

    from_arrays = fit(inputs, data, ignore_progress).winner.field
    from_logs = read_config(built("learned")).findings.field
    # A log repeats a day's truth 24 times, and their mean differs from it in the last digits.
    points = NETWORK.xy
    for moment in ("mean", "variance"):
        np.testing.assert_allclose(
            getattr(from_arrays.truth_at(points), moment),
            getattr(from_logs.truth_at(points), moment),
            rtol=1e-3,
            atol=1e-2,
        )
