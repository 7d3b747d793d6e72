"""The example drivers for digital sensors, compiled, on real MicroPython and stand-in buses.

The worked values are the makers' own, but were checked only against public quotations of their
data sheets. Each test says which data sheet its values are from.
"""

import re
import runpy
import shutil
import sys
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
from pytest import approx

from fieldbit.deployment.examples import DRIVERS
from fieldbit.flashing import bundle
from tests.support import fake_sensors
from tests.support.flashed import run_flashed

# For each driver: what its sensor measures, as raw numbers, and the temperature that those mean.
MILD = {
    "sht4x": ((0x6666, 0x8000), 25),
    "sht3x": ((0x6666, 0x8000), 25),
    "bme280": ((519888, 415148, 30000), 25.08),
    "dht22": ((250, 500), 25),
}
COLD = {
    "sht4x": ((0x3333, 0x9000), -10),
    "sht3x": ((0x3333, 0x9000), -10),
    "bme280": ((408400, 415148, 30000), -10),
    "dht22": ((0x8064, 600), -10),
}
each_driver = pytest.mark.parametrize("name", MILD)


def celsius(weather, name):
    return approx(weather[name][1], abs=0.1)


@pytest.fixture
def run(tmp_path):
    """Runs a script beside a driver whose constants are edited, and returns the script's `result`.

    The script has `sensor`, which starts in MILD weather, the raw numbers COLD, and `fake_sensors`.
    """

    def run(name, script, **constants):
        source = bundle.read_driver(Path(str(DRIVERS / f"{name}.py")))
        for constant, value in constants.items():
            source, count = re.subn(f"(?m)^{constant} = .*", f"{constant} = {value!r}", source)
            assert count == 1
        compiled = bundle.make_files({"driver": source}, compiled=True)
        (tmp_path / "driver.mpy").write_bytes(compiled["driver.mpy"])
        shutil.copy(fake_sensors.__file__, tmp_path)
        lines = (
            "import json",
            "from fake_sensors import *",
            f"sensor = {name.capitalize()}(*{MILD[name][0]})",
            f"COLD = {COLD[name][0]}",
            script,
            "print(json.dumps(result))",
        )
        return run_flashed(tmp_path, "\n".join(lines), heap="16m")

    return run


def readings_of(run, name, raws, quantity, setup=""):
    """What a driver reads for each of the raw measurements, a minute apart."""
    script = f"""
{setup}
driver, result = load(sensor), []
for sensor.raw in {raws}:
    clock.sleep_ms(60_000)
    result.append(attempt(driver))
"""
    return run(name, script, QUANTITY=quantity)


@each_driver
def test_a_reading_is_fresh_and_leaves_the_sensor_asleep(run, name):
    script = """
driver, mild = load(sensor), sensor.raw
result = [attempt(driver)]
for pause_ms, sensor.raw in ((10_000, COLD), (7 * 86_400_000, mild)):  # a week wraps the ticks
    assert sensor.is_asleep()
    clock.sleep_ms(pause_ms)
    result.append(attempt(driver))
clock.sleep_ms(60_000)
sensor.raw = COLD
result.append(attempt(load(sensor)))  # as an ESP32 does after a deep sleep
"""
    assert run(name, script) == [celsius(MILD, name), celsius(COLD, name)] * 2


@each_driver
def test_an_unplugged_sensor_is_named_and_reads_again_once_it_is_back(run, name):
    script = """
sensor.is_plugged_in = False
driver, result = load(sensor), []
for _ in range(2):
    result.append(attempt(driver))
    sensor.is_plugged_in = True
    sensor.restart()
    clock.sleep_ms(2)
    result.append(attempt(driver))
    sensor.is_plugged_in = False
"""
    at_import, back, later, back_again = run(name, script)
    assert at_import == later and later.lower().startswith(f"no {name} answers; check its wires")
    assert back == back_again == celsius(MILD, name)


@each_driver
def test_a_power_loss_during_a_reading_gives_no_wrong_or_old_value(run, name):
    script = """
driver, mild, result = load(sensor), sensor.raw, []
began = clock.now
attempt(driver)
duration = clock.now - began
for part in range(20):
    clock.sleep_ms(60_000)
    sensor.raw = COLD
    clock.alarm = (clock.now + duration * part // 20, sensor.restart)
    during = attempt(driver)
    clock.sleep_ms(60_000)
    sensor.raw = mild
    result.append([during, attempt(driver)])
"""
    during, after = zip(*run(name, script), strict=True)
    assert any("power" in str(outcome) for outcome in during)
    assert all(isinstance(outcome, str) or outcome == celsius(COLD, name) for outcome in during)
    assert all(reading == celsius(MILD, name) for reading in after)


@pytest.mark.parametrize(
    ("name", "quantity", "cause"),
    [
        ("sht4x", "temperature", "checksum is wrong"),
        ("sht3x", "humidity", "checksum is wrong"),
        ("bme280", "pressure", "answers differ"),
        ("bme280", "humidity", "answers differ"),
    ],
)
def test_no_flipped_bit_on_the_i2c_bus_changes_a_reading(run, name, quantity, cause):
    script = """
driver = load(sensor)
result = [attempt(driver)]
for bit in range(sensor.bits_carried):
    sensor.bits_carried, sensor.bit_to_flip = 0, bit
    result.append(attempt(driver))
result.append(attempt(driver))
"""
    clean, *flipped, after = run(name, script, QUANTITY=quantity)
    assert isinstance(clean, float) and after == clean
    assert all(isinstance(outcome, str) or outcome == clean for outcome in flipped)
    assert sum(cause in str(outcome) for outcome in flipped) >= 48  # the bits of one measurement


@each_driver
def test_a_wrong_quantity_names_the_choices(run, name):
    script = """
try:
    load(sensor)
except ValueError as error:
    result = str(error)
"""
    choices = ["temperature", "humidity"] + (["pressure"] if name == "bme280" else [])
    assert re.findall(r'"(\w+)"', run(name, script, QUANTITY="Temp")) == choices


@each_driver
def test_the_user_chooses_the_pins_and_the_address(run, name):
    # A Pico W's hardware I2C could not use these two pins together.
    constants = {"PIN": 15} if name == "dht22" else {"SDA_PIN": 15, "SCL_PIN": 2, "ADDRESS": 0x45}
    script = f"""
driver = load(sensor)
result = [attempt(driver)]
sensor.pins, sensor.address = {(15,) if name == "dht22" else (15, 2)}, 0x45
result.append(attempt(driver))
"""
    elsewhere, wired = run(name, script, **constants)
    assert "PIN" in elsewhere and wired == celsius(MILD, name)


@each_driver
def test_an_esp32_has_default_pins_of_its_own(run, name):
    script = f"""
System.platform, sensor.pins = "esp32", {(4,) if name == "dht22" else (4, 5)}
result = attempt(load(sensor))
"""
    assert run(name, script) == celsius(MILD, name)


@pytest.mark.parametrize(("name", "percent"), [("sht4x", 87.231), ("sht3x", 74.585)])
def test_sensirions_worked_checksum_is_accepted(run, name, percent):
    # Both data sheets give CRC(0xBEEF) = 0x92. The results follow from their conversion formulas.
    script = """
sensor.read = lambda size: b"\\xbe\\xef\\x92" * 2
result = attempt(load(sensor))
"""
    assert run(name, script) == approx(85.523, abs=0.001)
    assert run(name, script, QUANTITY="humidity") == approx(percent, abs=0.001)


@pytest.mark.parametrize("name", ["sht4x", "sht3x"])
def test_a_sensirion_sensor_spans_its_scale_and_keeps_humidity_within_0_to_100(run, name):
    ends = [(0, 0), (0xFFFF, 0xFFFF)]
    assert readings_of(run, name, ends, "temperature") == [-45, 130]
    assert readings_of(run, name, ends, "humidity") == [0, 100]


def test_an_sht3x_under_the_sht4x_driver_is_suspected(run):
    assert "not an SHT4x" in run("sht4x", "result = attempt(load(Sht3x(1, 2)))")


@pytest.mark.parametrize("chip_id", [0x60, 0x58], ids=["BME280", "BMP280"])
def test_boschs_worked_example_gives_its_temperature_and_pressure(run, chip_id):
    # The example is in the BMP280's data sheet, whose formulas for these two the BME280 shares.
    example = [(519888, 415148, 0)]
    setup = f"sensor.chip_id = {chip_id}"
    assert readings_of(run, "bme280", example, "temperature", setup) == [approx(25.08, abs=0.005)]
    assert readings_of(run, "bme280", example, "pressure", setup) == [approx(1006.5327, abs=2e-4)]


@pytest.mark.parametrize(("chip_id", "words"), [(0x58, "BMP280, which has no"), (0x61, "is 0x61")])
def test_a_chip_that_cannot_give_the_bme280s_humidity_is_named(run, chip_id, words):
    [message] = readings_of(run, "bme280", [(1, 2, 3)], "humidity", f"sensor.chip_id = {chip_id}")
    assert words in message


def test_a_bme280_that_another_program_left_running_is_read_unfiltered_and_put_to_sleep(run):
    script = """
sensor.ctrl_meas, sensor.config, sensor.raw = 0xB7, 0x10, COLD
result = [attempt(load(sensor)), sensor.is_asleep()]
"""
    assert run("bme280", script) == [celsius(COLD, "bme280"), True]


def test_a_bme280_that_is_still_measuring_gives_no_reading(run):
    script = "sensor.MEASURE_MS = 50\nresult = attempt(load(sensor))"
    assert "did not measure" in run("bme280", script)


def compensate_in_integers(raw, dig_t, dig_p, dig_h):
    """Bosch's fixed-point form of the formulas. The driver follows the floating-point form."""
    adc_t, adc_p, adc_h = raw
    t1, t2, t3 = dig_t
    t_fine = (((adc_t >> 3) - 2 * t1) * t2 >> 11) + ((((adc_t >> 4) - t1) ** 2 >> 12) * t3 >> 14)

    p1, p2, p3, p4, p5, p6, p7, p8, p9 = dig_p
    t = t_fine - 128000
    offset = t * t * p6 + (t * p5 << 17) + (p4 << 35)
    divisor = ((1 << 47) + (t * t * p3 >> 8) + (t * p2 << 12)) * p1 >> 33
    p = ((1048576 - adc_p << 31) - offset) * 3125 // divisor
    p = (p + (p9 * (p >> 13) ** 2 >> 25) + (p8 * p >> 19) >> 8) + (p7 << 4)

    h1, h2, h3, h4, h5, h6 = dig_h
    t = t_fine - 76800
    signal = (adc_h << 14) - (h4 << 20) - h5 * t + 16384 >> 15
    gain = (((t * h6 >> 10) * ((t * h3 >> 11) + 32768) >> 10) + 2097152) * h2 + 8192 >> 14
    h = signal * gain
    h -= ((h >> 15) ** 2 >> 7) * h1 >> 4
    return {
        "temperature": (5 * t_fine + 128 >> 8) / 100,
        "pressure": p / 25600,
        "humidity": (min(max(h, 0), 100 << 22) >> 12) / 1024,
    }


def bme280_weather():
    """Raw measurements that span -40 to 85 °C, 300 to 1100 hPa and 0 to 100%."""
    generator = np.random.default_rng(0)
    raws = generator.integers((310_000, 300_000, 18_000), (720_000, 850_000, 42_000), (200, 3))
    # Each of the values that mean "skipped" is also a real measurement.
    return [*raws.tolist(), [0x80000, 415148, 0x8000], [519888, 0x80000, 0x8000]]


@pytest.mark.parametrize("quantity", ["temperature", "pressure", "humidity"])
@pytest.mark.parametrize(
    "calibration",
    [
        (fake_sensors.Bme280.dig_t, fake_sensors.Bme280.dig_p, fake_sensors.Bme280.dig_h),
        # This one is made up, to have the other signs, and the top bit of each unsigned number.
        (
            (33000, 26000, 50),
            (38000, -10500, -3024, -900, -120, 7, -9900, 10230, -4285),
            (200, 120, 130, -21, -37, -30),
        ),
    ],
    ids=["worked example", "other signs"],
)
def test_the_bme280_agrees_with_the_fixed_point_formulas(run, calibration, quantity):
    raws = bme280_weather()
    setup = f"sensor.dig_t, sensor.dig_p, sensor.dig_h = {calibration}"
    expected = [compensate_in_integers(raw, *calibration)[quantity] for raw in raws]
    assert readings_of(run, "bme280", raws, quantity, setup) == approx(expected, abs=0.01)


def test_the_bme280s_formulas_hold_in_single_precision(monkeypatch):
    # The Unix port has doubles, so this runs on CPython, where a float32 stays one in any sum.
    monkeypatch.setitem(sys.modules, "machine", MagicMock())
    monkeypatch.setitem(sys.modules, "micropython", MagicMock(const=int))
    monkeypatch.setattr("time.sleep_ms", None, raising=False)
    driver = runpy.run_path(str(DRIVERS / "bme280.py"))
    sensor = fake_sensors.Bme280()

    def registers(address, register, size):
        sensor.write(bytes([register]))
        return sensor.read(size)

    driver["bus"].readfrom_mem = registers
    for raw in bme280_weather():
        temperature, pressure, humidity = np.float32(raw)
        t_fine = driver["_fine_temperature"](temperature)
        readings = {
            "temperature": t_fine / 5120,
            "pressure": driver["_pascals"](pressure, t_fine) / 100,
            "humidity": driver["_percent"](humidity, t_fine),
        }
        assert readings["pressure"].dtype == np.float32
        expected = compensate_in_integers(raw, sensor.dig_t, sensor.dig_p, sensor.dig_h)
        assert readings == approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("frame", "temperature", "humidity"),
    [
        ("028C015FEE", 35.1, 65.2),  # the AM2302 data sheet's example
        ("028C806573", -10.1, 65.2),  # the same, with that data sheet's temperature below zero
        ("0233FFF72B", -0.9, 56.3),  # two's complement, from a real sensor: Tasmota's issue 14165
        ("01F3800074", 0, 49.9),  # minus zero, from a real sensor: DHTNew's issue 52
    ],
)
def test_the_dht22s_known_frames_are_decoded(run, frame, temperature, humidity):
    script = f"sensor.request = lambda: {bytes.fromhex(frame)}\nresult = attempt(load(sensor))"
    assert run("dht22", script) == temperature
    assert run("dht22", script, QUANTITY="humidity") == humidity


@pytest.mark.parametrize(
    ("frame", "words"),
    [("028C015FEF", "checksum"), ("0000000000", "did not measure"), ("2D00160043", "DHT11")],
)
def test_a_dht22_that_keeps_sending_a_bad_frame_gives_no_reading(run, frame, words):
    script = f"sensor.request = lambda: {bytes.fromhex(frame)}\nresult = attempt(load(sensor))"
    assert words in run("dht22", script)


def test_a_dht22_is_asked_again_after_any_flipped_bit(run):
    script = """
driver, result = load(sensor), []
for bit in range(80):
    clock.sleep_ms(60_000)
    sensor.raw, sensor.bits_carried, sensor.bit_to_flip = (bit, 500), 0, bit
    result.append(attempt(driver))
"""
    assert run("dht22", script) == [bit / 10 for bit in range(80)]


def test_a_dht22_reads_at_power_up_and_16_times_running_but_is_never_hurried(run):
    script = """
sensor.restart()
driver = load(sensor)
first, began = attempt(driver), clock.now
result = [[first] + [attempt(driver) for _ in range(16)], sensor.hurried, clock.now - began]
"""
    readings, hurried, elapsed_ms = run("dht22", script)
    assert readings == [25] * 17 and hurried == 0
    assert elapsed_ms < 37_000  # one request each, since the last one's measurement is still fresh


def test_the_adc_and_the_ds18b20_take_the_users_pin(tmp_path):
    for name in ("adc", "ds18b20"):
        source = (DRIVERS / f"{name}.py").read_text()
        (tmp_path / f"{name}.py").write_text(re.sub("(?m)^PIN = .*", "PIN = 27", source))
    script = """
import json, sys
pins = []
class parts:
    Pin = pins.append
    ADC = OneWire = DS18X20 = lambda wire: parts
    scan = list  # which finds no sensor
sys.modules.update(machine=parts, onewire=parts, ds18x20=parts)
import adc, ds18b20
try:
    ds18b20.read()
except OSError as error:
    print(json.dumps([pins, str(error)]))
"""
    pins, message = run_flashed(tmp_path, script)
    assert pins == [27, 27] and message.startswith("no DS18B20 answers")
