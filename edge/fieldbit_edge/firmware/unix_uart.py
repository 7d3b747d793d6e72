"""A serial device of the Unix port, with the two methods of a UART that a modem needs."""

import select

termios = __import__("termios")  # so that mypy does not check it against CPython's module


class UnixUart:
    """Opens the device in raw mode, at 115200 baud."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "r+b")
        termios.setraw(self._file.fileno())
        modes = termios.tcgetattr(self._file.fileno())
        modes[4] = modes[5] = termios.B115200  # the speeds in and out
        termios.tcsetattr(self._file.fileno(), termios.TCSANOW, modes)
        self._poller = select.poll()
        self._poller.register(self._file, select.POLLIN)
        self.write = self._file.write

    def read(self, size: int) -> bytes:
        """Return up to `size` bytes that have already come.

        It reads byte by byte, since the port's `read` waits for all that it is asked for.
        """
        data = b""
        while len(data) < size and self._poller.poll(0):
            byte = self._file.read(1)
            if not byte:
                break
            data += byte
        return data
