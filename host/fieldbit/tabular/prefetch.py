"""Lets two stages of the reading work at once. Arrow and numpy need no lock of Python's."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")


def ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Makes each item while the one before is in use. A small file needs no thread."""
    yield from islice(items, 1)
    coming = next(items, None)
    with ThreadPoolExecutor(1) as pool:
        while coming is not None:
            following = pool.submit(next, items, None)
            yield coming
            coming = following.result()
