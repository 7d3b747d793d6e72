"""Joins the firmware's modules that are loaded together, and writes their constants in place.

On a board each module costs about 400 bytes of heap and a block of flash, and each name 40 bytes.
Private names therefore become numbers, which all modules share.
This lets the source keep a file for each job, and still fit a 64 KB heap.
"""

import ast
import re
from typing import Any

PACKAGE = "fieldbit_edge.firmware"
# Each takes in these others, which come after those that they import.
JOINED = {
    "board": ("files", "notes", "chip", "clock", "health", "outbox", "sampler", "loop"),
    "contact": ("client", "radio", "dns", "tls", "sockets", "vitals"),
    "lorawan": ("airtime", "vitals"),
    "backlog": ("lorawan_frames",),
}


def link(sources: dict[str, str]) -> dict[str, str]:
    """From the sources of the firmware's modules, by name, to fewer and smaller ones."""
    trees = {name: ast.parse(source) for name, source in sources.items()}
    constants = {name: _take_constants(tree) for name, tree in trees.items()}
    homes = {part: whole for whole, parts in JOINED.items() if whole in sources for part in parts}
    for name, tree in trees.items():
        _Rewriter(name, constants, homes).visit(tree)
    linked = {}
    for name in sources.keys() - homes.keys():
        parts = [trees[part] for part in (*JOINED.get(name, ()), name) if part in trees]
        body = [statement for part in parts for statement in part.body]
        _check_names(body)
        _shorten_private_names(body)
        linked[name] = "".join(f"{ast.unparse(statement)}\n" for statement in body)
    return linked


def _take_constants(tree: ast.Module) -> dict[str, Any]:
    """Removes them from the module, with its docstring and what is only for mypy."""
    constants: dict[str, Any] = {}
    kept = []
    for statement in tree.body:
        if isinstance(statement, ast.Assign) and _is_plain(statement.value, constants):
            exec(ast.unparse(statement), {}, constants)
        elif not ast.unparse(statement).startswith(("if TYPE_CHECKING", "'", '"')):
            kept.append(statement)
    tree.body = kept
    return constants


def _is_plain(value: ast.expr, constants: dict[str, Any]) -> bool:
    kinds = ast.Constant, ast.Tuple, ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Load
    return all(
        node.id in constants if isinstance(node, ast.Name) else isinstance(node, kinds)
        for node in ast.walk(value)
    )


class _Rewriter(ast.NodeTransformer):
    def __init__(
        self, name: str, constants: dict[str, dict[str, Any]], homes: dict[str, str]
    ) -> None:
        self._homes, self._home = homes, homes.get(name, name)
        self._all, self._own = constants, dict(constants[name])

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(self._own[node.id]) if node.id in self._own else node

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.stmt:
        package, _, module = (node.module or "").rpartition(".")
        if package != PACKAGE:
            return node
        theirs, home = self._all.get(module, {}), self._homes.get(module, module)
        self._own |= {one.name: theirs[one.name] for one in node.names if one.name in theirs}
        names = [one for one in node.names if one.name not in theirs]
        if home == self._home or not names:
            return ast.Pass()
        return ast.ImportFrom(f"{PACKAGE}.{home}", names, 0)


def _check_names(body: list[ast.stmt]) -> None:
    names = [one.name for one in body if isinstance(one, ast.FunctionDef | ast.ClassDef)]
    names += [ast.unparse(one.targets[0]) for one in body if isinstance(one, ast.Assign)]
    assert len(names) == len(set(names)), "modules that are joined must not share a name"


def _shorten_private_names(body: list[ast.stmt]) -> None:
    numbers: dict[str, int] = {}
    for node in (node for statement in body for node in ast.walk(statement)):
        key = {ast.Attribute: "attr", ast.Name: "id", ast.FunctionDef: "name"}.get(type(node))
        if key and re.fullmatch(r"_[A-Za-z]\w+", name := getattr(node, key)):
            is_own = not isinstance(node, ast.Attribute) or ast.unparse(node.value) == "self"
            assert is_own, f"{name} is private, and so has another name in each module"
            setattr(node, key, f"_{numbers.setdefault(name, len(numbers))}")
