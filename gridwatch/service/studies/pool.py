"""What a study needs of its workers.

Tasks are pure functions, so one that is lost with its worker is simply run again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from typing import Any, Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_ATTEMPTS = 3
_QUEUED_PER_WORKER = 2
_LOOK_EVERY = 1.0  # seconds


class PoolError(RuntimeError):
    """The workers could not do the work. The input is not at fault."""


class Pool(ABC):
    """Any thread may call `map`."""

    size: int

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[tuple[int, Result]]:
        """Each item's position and result, as they finish. Items are drawn as workers need them."""
        waiting = enumerate(items)
        running: dict[Future[Result], tuple[int, Item, int]] = {}
        try:
            while True:
                for index, item in islice(waiting, max(_QUEUED_PER_WORKER * self.size - len(running), 0)):
                    running[self._submit(work, item)] = index, item, 1
                if not running:
                    return
                done = wait(running, _LOOK_EVERY, FIRST_COMPLETED).done
                if not done:
                    self._check()
                for future in done:
                    index, item, attempt = running.pop(future)
                    if not self._was_lost(future):
                        yield index, future.result()
                    elif attempt < _ATTEMPTS:
                        running[self._submit(work, item)] = index, item, attempt + 1
                    else:
                        raise PoolError("the workers keep dying; they may be out of memory")
        finally:
            for future in running:
                future.cancel()

    def call(self, work: Callable[[Item], Result], item: Item) -> Result:
        ((_, result),) = self.map(work, [item])
        return result

    @abstractmethod
    def _submit(self, work: Callable[[Item], Result], item: Item) -> Future[Result]: ...

    def _was_lost(self, future: Future[Any]) -> bool:
        return False

    def _check(self) -> None:  # noqa: B027
        """Raise PoolError if waiting longer is of no use."""

    def close(self) -> None:  # noqa: B027
        """Abandons whatever still runs."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
