"""Finds the libraries that go onto a board with its driver.

A *library* is a module that the driver imports, or that `--lib` adds. Its *name* is the one by
which it is imported, like "sensors.bus". Its *path* is on the host: a .py or .mpy file, or the
folder of a package.
"""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from fieldbit.deployment.examples import DRIVERS
from fieldbit.flashing import bundle
from fieldbit.flashing.imports import Import, imports_in_bytecode, imports_in_source, parse
from fieldbit_codegen.common.encoding import read_text
from fieldbit_codegen.common.errors import UserError

_SUFFIXES = (".py", ".mpy")  # in the order in which MicroPython looks for them
# The modules of MicroPython that the firmware uses. A library must not take the place of one.
_USED_BY_FIRMWARE = frozenset(
    """array binascii errno gc hashlib json machine math micropython network os select socket ssl
    struct sys termios time tls ulab""".split()  # noqa: SIM905
)
# The modules of the stock builds for the Pico W and the ESP32. Some have an alias, like `utime`.
_STOCK_MODULES = (_USED_BY_FIRMWARE - {"ulab"}) | frozenset(
    """__main__ _thread aioble aioespnow apa106 asyncio bluetooth btree builtins cmath collections
    cryptolib deflate dht ds18x20 esp esp32 espnow framebuf heapq io lwip mip neopixel ntptime
    onewire platform random re requests rp2 uctypes umqtt vfs webrepl
    websocket""".split()  # noqa: SIM905
)


@dataclass(frozen=True)
class Driver:
    """A driver's source, and its libraries' files by their paths within the board's folder of them.

    The content of a .py file is text, and that of an .mpy file is bytes.
    """

    source: str
    libraries: dict[str, str | bytes] = field(default_factory=dict)

    @property
    def top_level_names(self) -> list[str]:
        """The names of the libraries that are in no package, in alphabetical order."""
        return sorted({PurePosixPath(PurePosixPath(path).parts[0]).stem for path in self.libraries})


def load_driver(path: Path, extra: Sequence[Path], warn: Callable[[str], None]) -> Driver:
    """Return the driver in a file, with the libraries that it imports and those in `extra`.

    `extra` holds the files and folders of `--lib`. An import that is not found gives a warning,
    since the board may have the module. Raise UserError for a library that cannot work.
    """
    source = bundle.read_driver(path)
    imports = imports_in_source(source)
    given = _given_libraries(extra, path, imported={entry.module for entry in imports})
    search = _Search(path, given)
    search.follow(imports, package=[], importer=path)
    for name, library in given.items():
        search.add_whole(name, library)
    for message in dict.fromkeys(search.warnings):
        warn(message)
    return Driver(source, dict(sorted(search.files.items())))


def _given_libraries(extra: Sequence[Path], driver: Path, imported: set[str]) -> dict[str, Path]:
    """Return the path of each library that `--lib` adds, by its name.

    A folder is one package if it has an `__init__` file, or if the driver imports it by its name.
    Any other folder stands for all the modules and packages in it.
    """
    imported_packages = {module.partition(".")[0] for module in imported}
    given: dict[str, Path] = {}
    for path in extra:
        if not path.exists():
            raise UserError(f"--lib {path} does not exist.")
        if path.is_file():
            libraries = {path.stem: path} if path.suffix in _SUFFIXES else {}
        elif _init_file(path) or path.resolve().name in imported_packages:
            libraries = {path.resolve().name: path}
        else:
            libraries = _modules_in(path)
        if not libraries:
            raise UserError(f"--lib {path} is not a .py or .mpy file, or a folder that has any.")
        for name, library in libraries.items():
            if library.samefile(driver):
                continue
            if not name.isidentifier():
                raise UserError(f"{library} cannot be imported by that name; rename it.")
            if not given.setdefault(name, library).samefile(library):
                raise UserError(f"--lib gives {name} twice: {given[name]} and {library}. Drop one.")
    return given


def _find_in(folder: Path, name: str) -> Path | None:
    """Return the path of the module or package with this name in a folder, or None."""
    # The names are compared here, since a board tells upper from lower case and a host may not.
    entries = {entry.name for entry in folder.iterdir()} if folder.is_dir() else set()
    package = folder / name
    if name in entries and _init_file(package):
        return package
    for suffix in _SUFFIXES:
        if name + suffix in entries and (folder / (name + suffix)).is_file():
            return folder / (name + suffix)
    # A package needs no `__init__` file. But a folder with no module in it is no package.
    if name in entries and any(entry.suffix in _SUFFIXES for entry in package.rglob("*")):
        return package
    return None


def _init_file(package: Path) -> Path | None:
    """Return a package's `__init__` file, or None if it has none."""
    files = (package / f"__init__{suffix}" for suffix in _SUFFIXES)
    return next(filter(Path.is_file, files), None)


def _modules_in(folder: Path) -> dict[str, Path]:
    """Return the path of each module and package in a folder, by its name."""
    names = {entry.stem for entry in folder.iterdir()} - {"__init__"}
    found = {name: _find_in(folder, name) for name in sorted(names) if name.isidentifier()}
    return {name: path for name, path in found.items() if path}


def _is_stock(name: str) -> bool:
    return name in _STOCK_MODULES or name.removeprefix("u") in _STOCK_MODULES


def _names_of_example_driver(path: Path) -> set[str] | None:
    """Return the names that a copy of an example driver defines, or None for any other file.

    The example `bme280.py` has the name of a well-known library, and is told from it by `read`.
    """
    if not path.is_file() or not (DRIVERS / path.name).is_file():
        return None
    tree = parse(read_text(path))
    functions = {node.name for node in tree.body if isinstance(node, ast.FunctionDef)}
    variables = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return functions | variables if "read" in functions else None


class _Search:
    """Follows imports from module to module, and gathers the `files` of `Driver.libraries`."""

    def __init__(self, driver: Path, given: dict[str, Path]) -> None:
        self.files: dict[str, str | bytes] = {}
        self.warnings: list[str] = []
        self._driver = driver
        self._given = given
        self._folders = [driver.parent, driver.parent / "lib"]
        self._folders += [library.resolve().parent for library in given.values()]
        self._path_by_name: dict[str, Path] = {}  # of the libraries so far

    def follow(self, imports: list[Import], package: list[str], importer: Path) -> None:
        """Add the libraries for one module's imports. `package` is its package's name, in parts."""
        for entry in imports:
            parts = entry.module.split(".") if entry.module else []
            if entry.level:
                parts = package[: max(len(package) - entry.level + 1, 0)] + parts
            is_found = not parts or self._add_named(parts, entry.names)
            if is_found:
                for name in sorted(entry.names):  # any of which may be a module of a package
                    self._add_named([*parts, name], frozenset())
            elif not entry.is_optional and not _is_stock(parts[0]):
                self.warnings.append(
                    f"{importer} imports {'.'.join(parts)}, which is neither beside the driver nor "
                    "in stock MicroPython. Unless the board has it already, add it with --lib."
                )

    def add_whole(self, name: str, path: Path) -> None:
        """Add a module, or a package with everything in it."""
        if name in _USED_BY_FIRMWARE:
            raise UserError(
                f"The library {path} would take the place of MicroPython's own `{name}`, which "
                "the firmware needs; rename it, or leave it out."
            )
        self._add(name, path)
        if path.is_dir():
            for inner_name, inner_path in _modules_in(path).items():
                self.add_whole(f"{name}.{inner_name}", inner_path)

    def _add_named(self, parts: list[str], used_names: frozenset[str]) -> bool:
        """Add a library and the packages that it is in. Return False if it is not found."""
        path = self._find_top_level(parts[0], used_names)
        for depth in range(1, len(parts) + 1):
            if path is None:
                return False
            self._add(".".join(parts[:depth]), path)
            if depth < len(parts):
                path = _find_in(path, parts[depth])
        return True

    def _find_top_level(self, name: str, used_names: frozenset[str]) -> Path | None:
        """Return the path of a library that is in no package, or None if there is none.

        An example driver is taken last, and only if it has all the importer's `used_names`.
        """
        if known := self._path_by_name.get(name) or self._given.get(name):
            return known
        found = filter(None, (_find_in(folder, name) for folder in self._folders))
        paths = [path for path in found if not path.samefile(self._driver)]
        if paths and name in _USED_BY_FIRMWARE:
            self.warnings.append(f"{paths[0]} is left out: the board uses its own `{name}`.")
            return None
        example = None
        for path in paths:
            example_names = _names_of_example_driver(path)
            if example_names is None:
                return path
            if used_names - {"*"} <= example_names:
                example = example or path
        return example

    def _add(self, name: str, path: Path) -> None:
        """Add one module, or a package's `__init__` file, and then all that it imports."""
        if name in self._path_by_name:
            return
        if name in bundle.RESERVED_NAMES:
            raise UserError(
                f"The library {path} has the name of one of the board's own files; rename it, or "
                "leave it out."
            )
        self._path_by_name[name] = path
        parts = name.split(".")
        file = path
        if path.is_dir():
            parts.append("__init__")
            init_file = _init_file(path)
            if init_file is None:
                return
            file = init_file
        content: str | bytes
        if file.suffix == ".mpy":
            content = bundle.read_compiled_library(file)
            imports = imports_in_bytecode(content)
        else:
            content = bundle.read_library(file)
            imports = imports_in_source(content)
        self.files["/".join(parts) + file.suffix] = content
        self.follow(imports, package=parts[:-1], importer=file)
