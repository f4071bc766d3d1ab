"""Keep the few things that were last used, so that a process's memory does not grow with its work."""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Kept = TypeVar("Kept")

_all: "weakref.WeakSet[Recent[Any]]" = weakref.WeakSet()


class Recent(Generic[Kept]):
    """No more than `most` things, by key. Any thread may use it."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._kept: dict[Hashable, Kept] = {}  # in the order of their last use
        _all.add(self)

    def __len__(self) -> int:
        return len(self._kept)

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """What is kept under `key`, or else what `make` gives, which must not be None."""
        with self._lock:
            found = self._kept.get(key)
        if found is None:
            found = make()
        with self._lock:
            self._kept[key] = found = self._kept.pop(key, found)
            if len(self._kept) > self._most:
                del self._kept[next(iter(self._kept))]
        return found

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()


def forget_all() -> None:
    for each in list(_all):
        each.clear()
