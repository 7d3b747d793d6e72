"""The generated tables give the host's decisions on real MicroPython."""

import numpy as np
import pytest

from fieldbit_codegen.calibration.selection import Simulator, Trial, best_form
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.config.profile import NlrtOptions
from tests.support.lengths import sized, soak
from tests.support.models import write_model
from tests.support.runtimes import EDGE, decide_on, run_script, write_tables
from tests.support.terminals import Microbit, statements

DETECTORS = [("wgplrt", "point"), ("nlrt", "integral"), ("copula", "point"), ("copula", "integral")]
EVERY_SUMMARY = ("acf", "mean", "variance", "skewness", "kurtosis", "mode")


def windows_with_faults(simulator, count):
    """Return held-out windows, a fifth of them with gaps or a glitch."""
    readings = np.concatenate([windows[: count // 2] for windows in simulator.holdout])
    readings[3::20, [0, 7, 8]] = readings[4::20, -1] = readings[5::40, ::2] = np.nan
    readings[6::20, 11] = -127
    readings[7::40, 2] = np.inf
    return readings


def check_agreement(runtime, tables, readings, folder):
    """Assert that a runtime gives the host's statistics and bits for these windows."""
    write_tables(tables, folder)
    statistics, bits = decide_on(runtime, readings, folder)
    host = tables.statistics(readings)
    expected = [None if np.isnan(s) else int(s > tables.threshold) for s in host]
    assert {0, 1, None} == set(expected)
    assert np.mean([a == b for a, b in zip(bits, expected, strict=True)]) >= 0.999
    assert np.isclose(np.array(statistics, float), host, 1e-4, 1e-3, equal_nan=True).mean() >= 0.99


@pytest.mark.parametrize("runtime", ["unix", "ulab"])
@pytest.mark.parametrize(("name", "profile"), DETECTORS)
@sized("windows", 200, 2000)
def test_boards_decide_as_the_host_does(experiment, runtime, name, profile, windows, tmp_path):
    tables, simulator = experiment(name, profile)
    check_agreement(runtime, tables, windows_with_faults(simulator, windows), tmp_path)


@pytest.mark.parametrize("runtime", ["unix", "ulab"])
@pytest.mark.parametrize(
    ("name", "distance"),
    [
        ("wgplrt", None),
        ("copula", None),
        ("nlrt", "manhattan"),
        soak("nlrt", "euclidean"),
        soak("nlrt", "chebyshev"),
    ],
)
@sized("windows", 80, 400)
def test_full_forms_baselines_and_every_summary_agree_too(
    runtime, name, distance, windows, tmp_path
):
    config = read_config(write_model(tmp_path / "model", "flipped"))
    options = NlrtOptions(
        summaries=EVERY_SUMMARY, lags=(1, 3), distance=distance or "euclidean", delta=0.8, J=500
    )
    simulator = Simulator(
        config.signal, config.profiles["point"].model_copy(update={"nlrt": options}), 1000
    )
    tables = Trial.run(simulator.full_tables(name), simulator).tables
    (board := tmp_path / "board").mkdir()
    check_agreement(runtime, tables, windows_with_faults(simulator, windows), board)


@pytest.mark.parametrize(("name", "profile"), DETECTORS)
def test_each_detector_compiles_loads_and_decides_in_a_64_kb_heap(
    experiment, name, profile, tmp_path
):
    tables, simulator = experiment(name, profile)
    write_tables(tables, tmp_path)
    window = simulator.holdout[1][0].tolist()
    script = (
        "import fieldbit_edge, fieldbit_tables\n"
        f"print(fieldbit_edge.load(fieldbit_tables).decide({window}))"
    )
    assert run_script("unix", script, tmp_path, heap="64k") == tables.detector().decide(window)


def test_a_stream_takes_constant_memory(experiment, tmp_path):
    write_tables(experiment("copula", "point")[0], tmp_path)
    script = """
import gc, fieldbit_edge, fieldbit_tables
fieldbit_tables.SAMPLES = 5000
stream, free = fieldbit_edge.load(fieldbit_tables).stream(), [0, 0]
for i in range(5000):
    stream.push(1 + i % 7 / 9)
    if i in (50, 4999):
        gc.collect()
        free[i > 50] = gc.mem_free()
print(free)
"""
    early, late = run_script("unix", script, tmp_path, heap="64k")
    assert abs(early - late) < 512


@pytest.mark.parametrize(
    ("model", "windows"), [("pressure", 8), soak("experiment", 40), soak("pressure", 40)]
)
def test_the_copula_detector_agrees_on_a_cortex_m0(model, windows, tmp_path):
    config = read_config(write_model(tmp_path, model))
    simulator = Simulator(config.signal, config.profiles["point"], 4000)
    tables = best_form("copula", simulator).tables
    readings = windows_with_faults(simulator, windows).astype("<f4")
    with Microbit() as board:
        assert board.run("print(1 + 2 ** -23 == 1)") == "True", "coarser than float32"
        for name in ("base", "copula"):
            for statement in statements(EDGE / f"fieldbit_edge/detectors/{name}.py"):
                board.run(statement)
        board.run("class T:ID=''")
        for name, value in tables.constants().items():
            if isinstance(value, bytes):
                board.set_bytes(f"T.{name}", value)
            else:
                board.run(f"T.{name}={value!r}")
        board.run("d=Test(T);del T")
        answers = []
        for window in readings:
            board.set_bytes("w", window.tobytes())
            answers.append(board.run("w=array('f',w);print(d.statistic(w),d.decide(w))").split())
    detector = tables.detector()
    assert [bit for _, bit in answers] == [str(detector.decide(row)) for row in readings.tolist()]
    host = [detector.statistic(row) for row in readings.tolist()]
    np.testing.assert_allclose([float(statistic) for statistic, _ in answers], host, atol=0.05)


@pytest.mark.parametrize("model", [soak("experiment"), "pressure", soak("flipped")])
@pytest.mark.parametrize("name", ["wgplrt", "nlrt"])
def test_single_precision_throughout_changes_no_decision(name, model, tmp_path):
    config = read_config(write_model(tmp_path, model))
    options = NlrtOptions(
        summaries=("acf", "mean"), delta=10 if model == "pressure" else 0.2, J=2000
    )
    simulator = Simulator(
        config.signal, config.profiles["point"].model_copy(update={"nlrt": options}), 4000
    )
    tables = best_form(name, simulator).tables
    readings = np.concatenate([windows[:1000] for windows in simulator.holdout])
    # The board's own code. NumPy keeps float32 through arithmetic with Python's floats.
    detector = tables.detector()
    bits_in_float32 = [detector.decide(list(row)) for row in readings.astype(np.float32)]
    if name == "wgplrt":
        assert type(detector.statistic(list(readings[0].astype(np.float32)))) is np.float32
    assert np.mean(bits_in_float32 == (tables.statistics(readings) > tables.threshold)) >= 0.999


def test_a_lone_row_is_counted_on_a_ulab_whose_maximum_of_it_is_a_scalar(tmp_path):
    """No build of ulab before 6.7.3 is at hand, so its `max` is imitated on a real, newer one."""
    config = read_config(write_model(tmp_path, "experiment"))
    options = NlrtOptions(distance="chebyshev", delta=0.3, J=40)
    profile = config.profiles["point"].model_copy(update={"nlrt": options})
    simulator = Simulator(config.signal, profile, 200)
    tables, windows = simulator.full_tables("nlrt"), simulator.holdout[0][:100].tolist()
    (board := tmp_path / "board").mkdir()
    write_tables(tables, board)
    script = f"""
import fieldbit_edge, fieldbit_tables
from fieldbit_edge.detectors import nlrt_ulab
from ulab import numpy as real
class np:
    def max(a, axis):
        return real.max(a, axis=axis)[0] if a.shape[0] == 1 else real.max(a, axis=axis)
for name in "array frombuffer uint8 uint16 mean dot sum".split():
    setattr(np, name, getattr(real, name))
nlrt_ulab.np, nlrt_ulab.BLOCK_ROWS = np, 3
detector = fieldbit_edge.load(fieldbit_tables)
assert type(detector) is nlrt_ulab.Test
print([detector.statistic(row) for row in {windows}])
"""
    expected = [tables.detector().statistic(row) for row in windows]
    assert run_script("ulab", script, board) == pytest.approx(expected, abs=1e-4)
