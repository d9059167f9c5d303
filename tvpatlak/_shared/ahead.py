"""Two stages of a loop on two cores."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def ahead(make: Callable[[], T], count: int, in_hand: int = 1) -> Iterator[Iterator[T]]:
    """So many results, in order. Another thread starts on them at once, and keeps some in hand."""
    pool = ThreadPoolExecutor(1)
    coming = deque(pool.submit(make) for _ in range(min(count, in_hand)))

    def results() -> Iterator[T]:
        for index in range(count):
            if index + in_hand < count:
                coming.append(pool.submit(make))
            yield coming.popleft().result()

    try:
        yield results()
    finally:
        pool.shutdown(cancel_futures=True)
