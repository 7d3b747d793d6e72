"""Stand-ins for sensors and their buses, on a clock that only pretends to pass.

This module runs on MicroPython. `load` imports a driver with these in place of `machine` and
`time`. Each sensor keeps its data sheet's longest timings, and measures the numbers in its `raw`.
"""

import errno
import struct
import sys

TICKS_PERIOD = 2**30


class Clock:
    """Stands in for `time`."""

    now = 0
    alarm = None  # (time, function): something that happens while the driver sleeps

    def sleep_ms(self, ms):
        assert ms >= 0
        end = self.now + ms
        if self.alarm and self.alarm[0] <= end:
            (self.now, happen), self.alarm = self.alarm, None
            happen()
        self.now = end

    def ticks_ms(self):
        return self.now % TICKS_PERIOD

    def ticks_diff(self, later, earlier):
        return (later - earlier + TICKS_PERIOD // 2) % TICKS_PERIOD - TICKS_PERIOD // 2


clock = Clock()


class Sensor:
    """What all sensors have: power, and wires that may flip one bit."""

    pins = (8, 9)  # where it is wired
    is_plugged_in = True
    bits_carried = 0
    bit_to_flip = -1  # as counted by `bits_carried`

    def __init__(self, *raw):
        self.raw = raw
        self.restart()
        clock.sleep_ms(self.START_MS)

    def restart(self):
        """Lose power for an instant."""
        self.deaf_until = clock.now + self.START_MS
        self.result = None

    def is_listening(self):
        return self.is_plugged_in and clock.now >= self.deaf_until

    def carry(self, data):
        """Return the bytes as they arrive at the other end of the wires."""
        data = bytearray(data)
        bit = self.bit_to_flip - self.bits_carried
        if 0 <= bit < 8 * len(data):
            data[bit // 8] ^= 0x80 >> bit % 8
        self.bits_carried += 8 * len(data)
        return bytes(data)


def crc8(word):
    """Sensirion's CRC, by long division. Starting from 0xFF is the same as inverting a byte."""
    remainder = (word ^ 0xFF00) << 8
    for shift in range(15, -1, -1):
        if remainder >> (shift + 8):
            remainder ^= 0b100110001 << shift
    return remainder


class Sht4x(Sensor):
    """`raw` is (temperature, humidity). It gives no ACK while measuring, or with no result."""

    START_MS, MEASURE_MS, COMMAND = 1, 9, b"\xfd"
    address = 0x44

    def write(self, data):
        if data == self.COMMAND:
            self.deaf_until = clock.now + self.MEASURE_MS
            self.result = b"".join(struct.pack(">HB", word, crc8(word)) for word in self.raw)

    def read(self, size):
        result, self.result = self.result, None
        if result is None:
            raise OSError(errno.ENODEV)
        return result[:size]

    def is_asleep(self):
        return self.is_listening()


class Sht3x(Sht4x):
    START_MS, MEASURE_MS, COMMAND = 2, 16, b"\x24\x00"


class Bme280(Sensor):
    """`raw` is (temperature, pressure, humidity). Its registers change when a measurement ends."""

    START_MS, MEASURE_MS = 2, 10
    SKIPPED = (0x80000, 0x80000, 0x8000)
    address = 0x76
    chip_id = 0x60
    # dig_T1 to dig_T3, and dig_P1 to dig_P9, are those of Bosch's worked example.
    dig_t = (27504, 26435, -1000)
    dig_p = (36477, -10685, 3024, 2855, 140, -7, 15500, -14600, 6000)
    dig_h = (75, 362, 0, 313, 50, 30)  # made up, since that example has no humidity

    def restart(self):
        super().restart()
        self.ctrl_hum = self.ctrl_meas = self.config = 0
        self.data = self.SKIPPED

    def write(self, data):
        self._catch_up()
        self.pointer = data[0]
        if len(data) == 1:
            return
        if data == b"\xe0\xb6":
            self.restart()
        elif self.pointer == 0xF2:
            self.ctrl_hum = data[1]
        elif self.pointer == 0xF4:
            self._start(data[1])

    def _start(self, ctrl_meas):
        self.ctrl_meas = ctrl_meas
        if ctrl_meas & 3:
            oversampling = (ctrl_meas >> 5, ctrl_meas >> 2 & 7, self.ctrl_hum & 7)
            self.result = [(self.raw if oversampling[i] else self.SKIPPED)[i] for i in range(3)]
            self.done_at = clock.now + self.MEASURE_MS

    def _catch_up(self):
        if self.result and clock.now >= self.done_at:
            if self.config >> 2 & 7:  # the filter is on, so old results linger
                self.result = [(self.data[i] + self.result[i]) // 2 for i in range(3)]
            self.data, self.result = self.result, None
            if self.ctrl_meas & 3 != 3:  # only normal mode goes on measuring
                self.ctrl_meas &= ~3

    def read(self, size):
        h1, h2, h3, h4, h5, h6 = self.dig_h
        temperature, pressure, humidity = self.data
        shared = (h5 & 15) << 4 | h4 & 15
        registers = bytearray(256)
        for start, content in (
            (0x88, struct.pack("<HhhH8h", *(self.dig_t + self.dig_p))),
            (0xA1, bytes([h1])),
            (0xD0, bytes([self.chip_id])),
            (0xE1, struct.pack("<hBbBbb", h2, h3, h4 >> 4, shared, h5 >> 4, h6)),
            (0xF2, bytes([self.ctrl_hum, 8 if self.result else 0, self.ctrl_meas, self.config])),
            (0xF7, (pressure << 4).to_bytes(3, "big") + (temperature << 4).to_bytes(3, "big")),
            (0xFD, humidity.to_bytes(2, "big")),
        ):
            registers[start : start + len(content)] = content
        return (registers + bytes(size))[self.pointer : self.pointer + size]

    def is_asleep(self):
        self._catch_up()
        return self.ctrl_meas & 3 == 0


class Dht22(Sensor):
    """`raw` is (temperature, humidity). It sends its last measurement, and then takes another."""

    START_MS = 2000
    pins = (22,)
    hurried = 0  # how many requests came less than 2 s after the one before
    requested_at = -2000

    def request(self):
        self.hurried += clock.now - self.requested_at < 2000
        self.requested_at = clock.now
        if not self.is_listening():
            raise OSError(errno.ETIMEDOUT)
        frame = self.result or bytes(4)
        self.result = struct.pack(">HH", self.raw[1], self.raw[0])
        return frame + bytes([sum(frame) % 256])

    def is_asleep(self):
        return True  # it has no other mode


class Pin:
    IN, PULL_UP = 0, 1

    def __init__(self, number, mode, pull):
        self.number = number


class SoftI2C:
    def __init__(self, scl, sda, *, freq):
        self.pins = (sda.number, scl.number)

    def _select(self, address):
        sensor = machine.sensor
        if (self.pins, address) != (sensor.pins, sensor.address) or not sensor.is_listening():
            raise OSError(errno.ENODEV)  # as MicroPython does when an address gets no ACK
        return sensor

    def writeto(self, address, data):
        sensor = self._select(address)
        sensor.write(sensor.carry(data))

    def readfrom(self, address, size):
        sensor = self._select(address)
        return sensor.carry(sensor.read(size))

    def writeto_mem(self, address, register, data):
        self.writeto(address, bytes([register]) + data)

    def readfrom_mem(self, address, register, size):
        self.writeto(address, bytes([register]))
        return self.readfrom(address, size)


class Machine:
    """Stands in for `machine`, with one sensor wired to it."""

    Pin, SoftI2C = Pin, SoftI2C

    def dht_readinto(self, pin, buffer):
        clock.sleep_ms(268)  # MicroPython holds the line high for 250 ms, and then low for 18
        if (pin.number,) != self.sensor.pins:
            raise OSError(errno.ETIMEDOUT)
        buffer[:] = self.sensor.carry(self.sensor.request())
        clock.sleep_ms(5)


machine = Machine()


class System:
    """Stands in for `sys`."""

    platform = "rp2"


def load(sensor):
    """Import `driver.py` afresh, as after a deep sleep, on a board that is wired to `sensor`."""
    machine.sensor = sensor
    sys.modules.update(machine=machine, time=clock, sys=System)
    sys.modules.pop("driver", None)
    return __import__("driver")


def attempt(driver):
    """Return a reading, or the message of the OSError in its place."""
    began = clock.now
    try:
        return driver.read()
    except OSError as error:
        message = str(error)
        assert len(message.encode()) == len(message) < 100, "a health report would spoil it"
        return message
    finally:
        assert clock.now - began < 7000, "the watchdog allows 8 s"
