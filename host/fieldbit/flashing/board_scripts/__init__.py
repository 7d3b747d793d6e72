"""The short programs that `flash` runs on a board.

The other modules here are written for MicroPython. The host never imports them: it sends their
source to the board's prompt, followed by a call of one function.
"""

from importlib import resources


def script(module: str, function: str, **arguments: object) -> str:
    """Return a program that calls a function of a module here, and leaves its value in `result`.

    For example, `script("filesystem", "commit", draft="a")` gives the source of `filesystem.py`,
    followed by `result = commit(draft='a')`. Each argument must have a Python literal.
    """
    source = (resources.files(__name__) / f"{module}.py").read_text(encoding="utf-8")
    literals = ", ".join(f"{name}={value!a}" for name, value in arguments.items())
    return f"{source}\nresult = {function}({literals})\n"
