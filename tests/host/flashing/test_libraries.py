"""A driver's libraries go onto the board with it."""

import shutil
from pathlib import Path

import pytest

from fieldbit.deployment.examples import DRIVERS
from fieldbit.flashing import bundle
from fieldbit.flashing.libraries import load_driver
from fieldbit_codegen.common.errors import UserError
from tests.support.flashed import run_flashed
from tests.support.terminals import UnixBoard, boot_script

URL = "http://127.0.0.1:1"
READ = "\ndef read(): return 1\n"
READING = "import fieldbit_driver\nprint(fieldbit_driver.read())"


def write(folder, files):
    """Write source files. One whose name ends in .mpy is compiled, unless it is given as bytes."""
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(".mpy") and isinstance(content, str):
            content = bundle.make_files({"module": content}, compiled=True)["module.mpy"]
        path.write_bytes(content.encode() if isinstance(content, str) else content)


def load(folder, files, extra=(), driver="mine.py"):
    """Return the paths of a driver's libraries, and the warnings."""
    write(folder, files)
    warnings = []
    loaded = load_driver(folder / driver, [folder / path for path in extra], warnings.append)
    return list(loaded.libraries), warnings


def test_every_kind_of_import_is_followed_and_runs_on_micropython(cli, small, tmp_path):
    needed = {
        "mine.py": "import direct\nfrom pkg import sub\nfrom . import beside\n"
        "try:\n    import guarded\nexcept ImportError:\n    pass\n"
        "def read():\n    import lazy, fast, bare.inner\n"
        "    parts = direct, sub, beside, guarded, lazy, fast, bare.inner\n"
        "    return sum(part.N for part in parts)\n",
        "direct.py": "from compiled import N",
        "lib/compiled.mpy": "import behind\nN = behind.N",
        "lib/behind.py": "import direct\nN = 1",  # which closes a circle
        "pkg/__init__.py": "",
        "pkg/sub.py": "from .deep.leaf import N",
        "pkg/deep/leaf.mpy": "from .. import base\nN = base.N",
        "pkg/base.py": "N = 2",
        "beside.py": "N = 4",
        "guarded.py": "N = 8",
        "lazy.py": "N = __import__('dynamic').N",
        "dynamic.py": "N = 16",
        "fast.py": "@micropython.viper\ndef f() -> int: return 32\nN = f()",
        "bare/inner.py": "N = 64",
    }
    unneeded = {"spare.py": "(", "lib/spare_too.py": "", "pkg/spare.py": "", "lazy.mpy": "N = 0"}
    write(tmp_path / "drivers", needed | unneeded)
    board = tmp_path / "board"
    command = "flash", small, "a", "--url", "http://maps.example.test", "--out", board
    done = cli(*command, "--driver", tmp_path / "drivers/mine.py")
    assert run_flashed(board, READING) == 127
    assert "imports" not in done.stderr and "pkg/deep/leaf.mpy" in done.stdout
    assert len(list((board / "fieldbit_lib").rglob("*.*py"))) == len(needed)


def test_only_a_needed_import_that_is_nowhere_warns(tmp_path):
    source = (
        "import machine, utime, ustruct, onewire, ds18x20, dht, uasyncio, os.path\n"
        "from micropython import const\n"
        "try:\n    from typing import Any\nexcept (ImportError, OSError):\n    import fallback\n"
        "if sys.platform == 'pyboard':\n    import pyb\n"
        "if __name__ == '__main__':\n    import desk\n"
        "def read():\n    if not started:\n        import absent\n"
        "    try:\n        import pkg.gone\n    except OSError:\n        pass\n"
    )
    files, warnings = load(tmp_path, {"mine.py": source, "pkg/__init__.py": "", "desk.py": "("})
    assert files == ["pkg/__init__.py"] and len(warnings) == 2
    assert "imports absent," in warnings[0] and "imports pkg.gone," in warnings[1]
    assert "--lib" in warnings[0]


def test_the_example_drivers_need_no_library():
    for path in DRIVERS.glob("*.py"):
        assert load(Path(DRIVERS), {}, driver=path.name) == ([], [])


@pytest.mark.parametrize(
    ("driver", "source", "has_library", "taken"),
    [
        ("bme280.py", "import bme280", True, "library"),
        ("bme280.py", "import bme280", False, None),
        ("mine.py", "import bme280", True, "library"),
        ("mine.py", "import bme280 as b\nb.BME280()", False, None),
        ("mine.py", "from bme280 import BME280", False, None),
        ("mine.py", "from bme280 import read as celsius", False, "example"),
    ],
)
def test_an_example_driver_is_not_taken_for_the_library_of_its_name(
    tmp_path, driver, source, has_library, taken
):
    contents = {"library": "class BME280: pass", "example": (DRIVERS / "bme280.py").read_text()}
    shutil.copy(DRIVERS / "bme280.py", tmp_path)
    write(tmp_path, {driver: source + READ})
    if has_library:
        write(tmp_path, {"lib/bme280.py": contents["library"]})
    warnings = []
    libraries = load_driver(tmp_path / driver, [], warnings.append).libraries
    assert libraries.get("bme280.py") == contents.get(taken)
    assert bool(warnings) == (taken is None)


def test_lib_adds_a_file_a_whole_package_or_a_folder_of_modules(tmp_path):
    files = {
        "mine.py": "import one, named.part" + READ,
        "x/one.py": "import its_neighbour",
        "x/its_neighbour.py": "",
        "x/spare.py": "",
        "y/pkg/__init__.py": "",
        "y/pkg/inner/leaf.py": "",
        "y/named/part.py": "",
        "z/two.py": "",
        "z/notes.txt": "",
    }
    found, warnings = load(tmp_path, files, extra=["x/one.py", "y/pkg", "y/named", "z"])
    expected = "its_neighbour one named/part pkg/__init__ pkg/inner/leaf two"
    assert set(found) == {f"{name}.py" for name in expected.split()} and not warnings


def test_a_desk_stand_in_for_machine_stays_behind(tmp_path):
    files, [warning] = load(tmp_path, {"mine.py": "import machine" + READ, "machine.py": ""})
    assert not files and "machine.py is left out" in warning


@pytest.mark.parametrize(
    ("files", "extra", "message"),
    [
        ({"helper.py": "\ndef ("}, [], "helper.py does not compile: SyntaxError.* on line 2"),
        ({"helper.mpy": b"M\x05\x00\x1f"}, [], "helper.mpy is not MicroPython bytecode"),
        ({"helper.py": "import boot", "boot.py": ""}, [], "boot.py has the name of one of"),
        ({"x/main.py": ""}, ["x"], "main.py has the name of one of"),
        ({"fieldbit_tables.py": ""}, ["fieldbit_tables.py"], "has the name of one of"),
        ({"json.py": ""}, ["json.py"], "MicroPython's own `json`"),
        ({"x/a.py": "", "y/a.py": ""}, ["x", "y"], "gives a twice"),
        ({"my-lib.py": ""}, ["my-lib.py"], "cannot be imported by that name"),
        ({"notes.txt": ""}, ["notes.txt"], "is not a .py or .mpy file"),
        ({}, ["nowhere"], "does not exist"),
    ],
)
def test_a_library_that_cannot_work_is_refused(tmp_path, files, extra, message):
    with pytest.raises(UserError, match=message):
        load(tmp_path, {"mine.py": "import helper" + READ} | files, extra)


@pytest.mark.soak
def test_flashing_again_replaces_the_libraries_and_spares_the_users_files(cli, small, tmp_path):
    drivers = tmp_path / "drivers"
    source = "from pkg.deep import leaf\nimport helper\ndef read(): return helper.N + leaf.N"
    write(drivers, {"mine.py": source, "helper.py": "N = 1", "pkg/deep/leaf.py": "N = 10"})
    users_files = {"helper.py": "N = 500", "lib/other.py": "kept = True"}
    write(tmp_path / "board", users_files)
    # The user's own program has imported its own `helper`. This board gets source, at first.
    boot = boot_script(mpy=7) + "sys.path = real.path\nimport helper"
    with UnixBoard(tmp_path / "board", boot) as board:
        command = "flash", small, "a", "--url", URL, "--driver", drivers / "mine.py", "--port"
        assert "The driver reads 11.0" in cli(*command, board.port).stdout
    with UnixBoard(tmp_path / "board", "import fieldbit_driver") as board:
        write(drivers, {"helper.py": "N = 2"})
        assert "The driver reads 12.0" in cli(*command, board.port).stdout
        assert run_flashed(board.folder, READING) == 12

        shutil.rmtree(drivers / "pkg")
        warnings = cli(*command, board.port).stderr
    assert (
        "the board has no module pkg. Put that beside the driver, or add it with --lib" in warnings
    )
    assert "wired up" not in warnings
    assert {name: (board.folder / name).read_text() for name in users_files} == users_files
