"""A serial device of the Unix port, as a UART."""

import select

termios = __import__("termios")  # so that mypy does not hold it to CPython's module


class Terminal:
    def __init__(self, path: str) -> None:
        self._file = open(path, "r+b")
        termios.setraw(self._file.fileno())
        modes = termios.tcgetattr(self._file.fileno())
        modes[4] = modes[5] = termios.B115200
        termios.tcsetattr(self._file.fileno(), termios.TCSANOW, modes)
        self._poll = select.poll()
        self._poll.register(self._file, select.POLLIN)
        self.write = self._file.write

    def read(self, size: int) -> bytes:
        """Byte by byte, since the port's `read` waits for all that it is asked for."""
        data = b""
        while len(data) < size and self._poll.poll(0):
            byte = self._file.read(1)
            if not byte:
                break
            data += byte
        return data
