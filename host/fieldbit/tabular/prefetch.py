"""Lets two stages of the reading work at once, since Arrow and numpy release the GIL."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")


def prefetch(items: Iterator[Item]) -> Iterator[Item]:
    """Yield the items, while a thread computes the next one. No item may be None.

    The first two items are computed in the caller's thread. So no thread is started if there is
    only one item, as for a small file that fits in one chunk.
    """
    yield from islice(items, 1)
    item = next(items, None)
    with ThreadPoolExecutor(1) as pool:
        while item is not None:
            next_item = pool.submit(next, items, None)
            yield item
            item = next_item.result()
