"""Let ArviZ before 1.0, the last that Python 3.11 can install, read our results.

It knows only its own `InferenceData`, where later releases take xarray's `DataTree`. So a result is a `DataTree`
that answers as an `InferenceData` when that ArviZ is the one asking. No other caller sees any difference, and
nothing of ArviZ's is changed or even imported.
"""

import sys
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import xarray as xr


def _is_installed() -> bool:
    try:
        return version("arviz").startswith("0.")
    except PackageNotFoundError:
        return False


def _is_asking() -> bool:
    """Whether the caller of the method that called this is ArviZ, directly or through `isinstance`."""
    frame = sys._getframe(2)
    while frame.f_globals.get("__name__") == "abc" and frame.f_back:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith("arviz.")


def _converted(tree: xr.DataTree) -> Any:
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return sys.modules["arviz"].InferenceData(attrs=dict(tree.attrs), **groups)


class _Tree(xr.DataTree):
    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        if _is_asking() and self.is_root:
            return getattr(_converted(self), name)
        return super().__getattribute__(name)

    def __getitem__(self, key: Any) -> Any:
        return _converted(self)[key] if _is_asking() and self.is_root else super().__getitem__(key)


def readable(tree: xr.DataTree) -> xr.DataTree:
    """`tree` itself, made readable by whichever ArviZ is installed."""
    if _is_installed():
        object.__setattr__(tree, "__class__", _Tree)
    return tree
