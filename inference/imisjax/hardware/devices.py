"""Where work can run: on this machine's cores, or on its accelerators."""

import contextlib
from typing import Any, NamedTuple

import jax

from imisjax.hardware.machine import cores


class Place(NamedTuple):
    """Devices of one kind, among which work is shared."""

    devices: tuple[Any, ...]
    is_host: bool

    @property
    def workers(self) -> int:
        """The number of calls that can run at once.

        That is one for each device; a lone CPU device runs one call on each core.
        """
        return cores() if self.is_host and len(self.devices) == 1 else len(self.devices)

    @property
    def name(self) -> str:
        if self.is_host:
            return f"CPU ({self.workers} core{'s' if self.workers > 1 else ''})"
        count = f"{len(self.devices)} × " if len(self.devices) > 1 else ""
        return count + self.device(0).device_kind

    def device(self, turn: int) -> Any:
        return self.devices[turn % len(self.devices)]


def places() -> list[Place]:
    """The places where work can run.

    The CPU comes first, unless JAX_PLATFORMS has left it out. Then come the accelerators, if there are any.
    """
    found = []
    with contextlib.suppress(RuntimeError):
        found.append(Place(tuple(jax.local_devices(backend="cpu")), is_host=True))
    if jax.default_backend() != "cpu":
        found.append(Place(tuple(jax.local_devices()), is_host=False))
    return found


def for_small_work() -> Place:
    """The place for small calls: the CPU, if JAX may use it.

    An accelerator starts each kernel from the host, which takes longer than a small call's whole work.
    """
    return places()[0]


def has_accelerator() -> bool:
    return not places()[-1].is_host


def workers() -> int:
    return for_small_work().workers
