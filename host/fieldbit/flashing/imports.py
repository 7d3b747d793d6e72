"""Finds what a MicroPython module imports, from its source or its bytecode, without running it."""

import ast
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

_CATCHES_IMPORT_ERROR = {"ImportError", "ModuleNotFoundError", "Exception", "BaseException"}
_FALSE_ON_A_BOARD = ("TYPE_CHECKING", "typing.TYPE_CHECKING", "__name__ == '__main__'")
_MPY_HEADER_BYTES = 4
# Two of MicroPython's opcodes. Each is followed by the position of a name in the file's table.
_IMPORT_NAME = b"\x1b"
_IMPORT_FROM = b"\x1c"


@dataclass(frozen=True)
class Import:
    """One import of a module. `from ..a.b import c` has the module "a.b" and the level 2.

    `names` are those that are taken from the module, by `from` or as its attributes. An import is
    optional if the module may well work without it, as in a `try` that catches ImportError.
    """

    module: str
    level: int = 0
    names: frozenset[str] = frozenset()
    is_optional: bool = False


def parse(source: str) -> ast.Module:
    """Return a module's syntax tree. Source that only MicroPython accepts gives an empty tree."""
    try:
        with warnings.catch_warnings(action="ignore"):  # such as those of "\d" in a string
            return ast.parse(source)
    except SyntaxError:
        return ast.Module(body=[], type_ignores=[])


def imports_in_source(source: str) -> list[Import]:
    """Return all the imports in a module's source, those in functions included."""
    tree = parse(source)
    attributes: dict[str, set[str]] = {}  # for `a.b`, this has "b" under "a"
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            attributes.setdefault(node.value.id, set()).add(node.attr)

    imports = []
    for node, is_optional in _walk(tree, is_optional=False):
        match node:
            case ast.Import():
                for alias in node.names:
                    names = frozenset(attributes.get(alias.asname or alias.name, ()))
                    imports.append(Import(alias.name, 0, names, is_optional))
            case ast.ImportFrom():
                names = frozenset(alias.name for alias in node.names)
                imports.append(Import(node.module or "", node.level, names, is_optional))
            case ast.Call(func=ast.Name(id="__import__"), args=[ast.Constant(str(module)), *_]):
                imports.append(Import(module, is_optional=is_optional))
    return imports


def _walk(node: ast.AST, is_optional: bool) -> Iterator[tuple[ast.AST, bool]]:
    """Yield a node and all below it that can run, each with whether an import there is optional."""
    yield node, is_optional
    children = ast.iter_child_nodes(node)
    if isinstance(node, ast.If) and ast.unparse(node.test) in _FALSE_ON_A_BOARD:
        children = iter(node.orelse)
    for child in children:
        yield from _walk(child, is_optional or _guards(node, child))


def _guards(node: ast.AST, child: ast.AST) -> bool:
    """Return whether a statement lets the module work even if an import in `child` cannot."""
    if isinstance(node, ast.If):
        return any(word in ast.unparse(node.test) for word in ("platform", "implementation"))
    if isinstance(node, ast.Try) and any(map(_catches_import_error, node.handlers)):
        return child in node.body or child in node.handlers
    return False


def _catches_import_error(handler: ast.ExceptHandler) -> bool:
    if handler.type is None:
        return True
    caught = {node.id for node in ast.walk(handler.type) if isinstance(node, ast.Name)}
    return bool(caught & _CATCHES_IMPORT_ERROR)


def imports_in_bytecode(bytecode: bytes) -> list[Import]:
    """Return the imports that an .mpy file of version 6 may make. All are optional.

    The code is only searched for an import's opcode followed by a name. That does not tell whether
    the import is relative, so each is given in every form that it may have.
    """
    file = io.BytesIO(bytecode[_MPY_HEADER_BYTES:])
    name_count = _read_number(file)
    _read_number(file)  # the count of constants
    name_by_position = {}
    for position in range(min(name_count, len(bytecode))):
        length, is_built_in = divmod(_read_number(file), 2)
        if not is_built_in:  # a name that every MicroPython knows is stored only as a number
            name_by_position[position] = file.read(length + 1)[:-1].decode(errors="replace")
    code = file.read()

    def names_after(opcode: bytes) -> frozenset[str]:
        return frozenset(
            name
            for position, name in name_by_position.items()
            if opcode + _encode_number(position) in code
        )

    taken = names_after(_IMPORT_FROM)
    modules = ["", *sorted(names_after(_IMPORT_NAME))]  # "" is for `from . import name`
    return [
        Import(module, level, taken, is_optional=True)
        for module in modules
        for level in (0, 1, 2)
        if module or level
    ]


def _read_number(file: io.BytesIO) -> int:
    """Read a number of an .mpy file. Each byte has 7 bits of it, and a top bit if more follow."""
    number = 0
    while byte := file.read(1):
        number = number << 7 | byte[0] & 0x7F
        if byte[0] < 0x80:
            break
    return number


def _encode_number(number: int) -> bytes:
    """Return the bytes from which `_read_number` reads this number."""
    encoded = [number & 0x7F]
    while number := number >> 7:
        encoded.insert(0, number & 0x7F | 0x80)
    return bytes(encoded)
