"""MicroPython behind a serial line: the Unix port on a pseudo-terminal, or a micro:bit in QEMU."""

import ast
import os
import pty
import select
import socket
import subprocess
import threading
import tty
from pathlib import Path

from tests.support.lengths import PATIENCE
from tests.support.needs import program, require

MICROBIT = Path("/usr/share/firmware-microbit-micropython/firmware.hex")


def boot_script(**changes):
    """Return a boot script after which the board gives other answers about itself."""
    return f"""
import sys as real, os as real_os
class sys:
    modules, platform = real.modules, {changes.get("platform", "linux")!r}
    class implementation:
        version, _mpy = {changes.get("version", (1, 28, 0))}, {changes.get("mpy", 6)}
class os:
    statvfs = lambda path: (4096, 4096, 212, 0, {changes.get("free", 200)})
for name in dir(real_os):
    if name[0] != "_" and name != "statvfs": setattr(os, name, getattr(real_os, name))
real.modules.update(sys=sys, os=os, network=os)
"""


class UnixBoard:
    """The Unix port at its prompt. mpremote opens `port`, and `folder` is its file system."""

    def __init__(self, folder, boot=""):
        folder.mkdir(exist_ok=True)
        self.folder = folder
        self._host, host_side = pty.openpty()
        # Not a terminal too: the Unix port discards what waits there whenever it changes modes.
        self._board, board_side = (end.detach() for end in socket.socketpair())
        self._descriptors = self._host, host_side, self._board, board_side
        tty.setraw(host_side)
        self.port = os.ttyname(host_side)
        # The Unix port's own way into the prompt after a script.
        self._process = subprocess.Popen(
            [program("micropython"), "-i", "-c", boot],
            cwd=folder,
            env=os.environ | {"MICROPYPATH": ":.frozen"},
            **dict.fromkeys(("stdin", "stdout", "stderr"), board_side),
        )
        self._await_prompt()
        self._running = True
        self._thread = threading.Thread(target=self._relay)
        self._thread.start()

    def _await_prompt(self):
        """Wait for the prompt, so that starting does not use up mpremote's ten seconds."""
        printed = b""
        while not printed.endswith(b">>> "):
            assert select.select([self._board], [], [], PATIENCE)[0], printed
            printed += os.read(self._board, 4096)

    def _relay(self):
        while self._running:
            for source in select.select([self._host, self._board], [], [], 0.05)[0]:
                os.write(self._board if source == self._host else self._host, os.read(source, 4096))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        self._process.kill()
        self._process.wait()
        for descriptor in self._descriptors:
            os.close(descriptor)


class Microbit:
    """An emulated Cortex-M0 with real firmware, at its raw prompt."""

    def __init__(self):
        require(MICROBIT.exists(), "Debian's firmware-microbit-micropython")
        command = [
            program("qemu-system-arm"),
            "-M",
            "microbit",
            "-device",
            f"loader,file={MICROBIT}",
        ]
        command += ["-serial", "stdio", "-display", "none", "-monitor", "none"]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )

    def _until(self, ending):
        data = b""
        while not data.endswith(ending):
            assert select.select([self._process.stdout], [], [], PATIENCE)[0], data
            data += require(self._process.stdout.read(1), "QEMU to keep running")
        return data[: -len(ending)].decode()

    def run(self, source):
        """Run source and return its output. The UART holds 64 bytes, so it goes in pieces."""
        self._exchange("s='';gc.collect()")
        if len(source) < 60:
            return self._exchange(source)
        for start in range(0, len(source), 32):
            self._exchange(f"s+={source[start : start + 32]!r};gc.collect()")
        return self._exchange("exec(s)")

    def set_bytes(self, name, data):
        """Set a bytearray, sent as numbers: the firmware keeps short bytes literals for ever."""
        self.run("def put(a,i,b):\n for x in b:a[i]=x;i+=1")
        self.run(f"{name}=0")
        self.run(f"{name}=bytearray({len(data)})")
        for start in range(0, len(data), 8):
            self.run(f"put({name},{start},{list(data[start : start + 8])})".replace(" ", ""))

    def _exchange(self, line):
        self._process.stdin.write(line.encode() + b"\x04")
        self._until(b"OK")
        output, error = self._until(b"\x04"), self._until(b"\x04>")
        assert not error, error
        return output.strip()

    def __enter__(self):
        self._until(b">>> ")
        self._process.stdin.write(b"\x01")
        self._until(b"to exit\r\n>")
        self._exchange("import gc")
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()


def statements(path):
    """Yield a module's statements without comments, docstrings, annotations or our imports.

    A class comes a method at a time, since 9 KB of heap cannot compile more at once.
    """

    def code(body):
        return [
            n for n in body if not (isinstance(n, ast.Expr) and isinstance(n.value, ast.Constant))
        ]

    def text(node):
        return ast.unparse(node).replace("    ", " ")

    for node in code(ast.parse(path.read_text()).body):
        if "TYPE_CHECKING" in text(node) or text(node).startswith("from fieldbit_edge"):
            continue
        if not isinstance(node, ast.ClassDef):
            yield text(node)
            continue
        yield f"class {node.name}({', '.join(map(text, node.bases))}):pass"
        for method in code(node.body):
            method.body, method.returns = code(method.body), None
            for argument in method.args.args:
                argument.annotation = None
            yield text(method)
            yield f"{node.name}.{method.name}={method.name};del {method.name}"
