"""Work on a stream of items in a few threads, with the results and errors that one thread would give."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")

_MOST_THREADS = 4  # each holds an item and its result, and more would only wait for the interpreter


def ahead(function: Callable[[S], T], items: Iterable[S], threads: int) -> Iterator[T]:
    """Do as `map`, but up to `threads` items are worked on before their results are asked for."""
    if (threads := min(threads, _MOST_THREADS)) < 2:
        yield from map(function, items)
        return
    pending, failure, items = deque[Future[T]](), None, iter(items)
    pool = ThreadPoolExecutor(threads)
    try:
        while True:
            try:
                item = next(items)
            except StopIteration:
                break
            except Exception as error:  # an earlier item's own error comes first
                failure = error
                break
            pending.append(pool.submit(copy_context().run, function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # the garbage collector may run this, in any thread
    if failure:
        raise failure
