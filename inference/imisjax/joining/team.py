"""Hand each part its step, in this process or on workers, which keep what they have compiled of it."""

import functools
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
from threadpoolctl import ThreadpoolController

from imisjax.hardware.devices import workers as threads
from imisjax.joining.part import CompiledPart, Part
from imisjax.runtime.parallel import in_threads
from imisjax.xla import guard
from imisjax.xla.compiler import forget_traces

# Given some work by name, it yields each name with its work's outcome, in any order. It is quickest if the work of one
# name always goes to the same process.
Workers = Callable[[Mapping[str, Callable[[], Any]]], Iterable[tuple[str, Any]]]

_kept: dict[tuple[str, str], CompiledPart] = {}  # in this process, by the join and the part
_MOST_KEPT = 256  # lest joins that were killed fill a cluster's workers
_LATEST = 2
_KEEPING = threading.Lock()
_libraries = functools.cache(ThreadpoolController)  # finding them takes longer than a step of NUTS


class _Done(NamedTuple):
    outcome: Any
    notes: list[str]
    was_miscompiled: bool


class Team:
    def __init__(
        self,
        shared: Callable[[], Any],
        parts: Mapping[str, Callable[[], Part]],
        workers: Workers | None,
        share_disk: bool,
    ) -> None:
        self._shared, self._parts, self._workers, self._token = shared, parts, workers, uuid.uuid4().hex
        self.names, self.shares_a_disk = list(parts), share_disk or workers is None

    @property
    def is_here(self) -> bool:
        return self._workers is None

    def each(self, step: Callable[..., Any], arguments: Mapping[str, tuple]) -> dict[str, Any]:
        """The outcome of `step(part, *arguments)` for each part that has arguments, in their order."""
        work = self._work(step, arguments)
        if self._workers:
            done = dict(self._workers(_tidily(work)))
        else:
            done = dict(zip(work, in_threads(lambda each: each(), work.values(), threads()), strict=True))
        return {name: _accepted(done[name]) for name in work}

    def as_each_ends(self, step: Callable[..., Any], arguments: Mapping[str, tuple]) -> Iterator[tuple[str, Any]]:
        """The same for a long step, which can use all the cores of this process by itself."""
        work = self._work(step, arguments)
        here = ((name, each()) for name, each in work.items())
        for name, done in self._workers(_tidily(work)) if self._workers else here:
            yield name, _accepted(done)

    def disband(self, everywhere: bool) -> None:
        """Free the compiled parts: in this process, and perhaps on the workers."""
        _forget(self._token)
        if everywhere and self._workers:
            list(self._workers(dict.fromkeys(self.names, functools.partial(_forget, self._token))))

    def _work(self, step: Callable[..., Any], arguments: Mapping[str, tuple]) -> dict[str, Callable[[], _Done]]:
        plainly = guard.is_plain()
        return {
            name: functools.partial(_do, (self._token, name), self._shared, self._parts[name], plainly, step, given)
            for name, given in arguments.items()
        }


def _do(
    key: tuple[str, str], shared: Callable, make: Callable[[], Part], plainly: bool, step: Callable, arguments: tuple
) -> _Done:
    def work() -> _Done:
        with _KEEPING:
            if key not in _kept:
                if len(_kept) >= _MOST_KEPT:
                    del _kept[next(iter(_kept))]
                _kept[key] = CompiledPart(shared, make())
            part = _kept[key] = _kept.pop(key)  # which is now the latest
        try:
            return _Done(step(part, *arguments), guard.notes(), False)
        except guard.Miscompiled:
            return _Done(None, guard.notes(), True)

    with jax.enable_x64(True), _libraries().limit(limits=1, user_api="blas"):
        return guard.guarded(work, plainly=plainly)


def _tidily(work: Mapping[str, Callable[[], _Done]]) -> dict[str, Callable[[], _Done]]:
    return {name: functools.partial(_and_tidied, each) for name, each in work.items()}


def _and_tidied(work: Callable[[], _Done]) -> _Done:
    """Do a step on a worker, which then frees the programs of all but its latest parts, lest its memory grow with them.

    They are soon made again, from JAX's cache on disk.
    """
    done = work()
    with _KEEPING:
        if any([part.release() for part in list(_kept.values())[:-_LATEST]]):
            forget_traces()
    return done


def _accepted(done: _Done) -> Any:
    """A step's outcome. What its guard found becomes a finding of the whole job, which may have to begin again."""
    for note in done.notes:
        guard.say(note)
    if done.was_miscompiled:
        raise guard.Miscompiled
    return done.outcome


def _forget(token: str) -> None:
    with _KEEPING:
        for key in [key for key in _kept if key[0] == token]:
            del _kept[key]
