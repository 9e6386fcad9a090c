"""Versioned pickles.

A pickle names only `restore`, a class name and plain data, so modules can move between releases.
Renaming a class or changing its data needs a new `FORMAT` and a migration in `restore`.
"""

import dataclasses
from typing import Any, Self

from dualcomb.errors import DualcombError

FORMAT = 1

_CLASSES: dict[str, type["Stored"]] = {}


class Stored:
    """Base of the objects that pickle. A dataclass is stored as its constructor's arguments."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("dualcomb."):
            owner = _CLASSES.get(cls.__name__, cls).__module__
            assert owner == cls.__module__, f"{owner} also stores a {cls.__name__}"
            _CLASSES[cls.__name__] = cls

    def _data(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if field.init}

    @classmethod
    def _from_data(cls, data: dict[str, Any]) -> Self:
        return cls(**data)

    def __reduce__(self) -> tuple[Any, ...]:
        cls = type(self)
        ours = _CLASSES.get(cls.__name__) is cls
        return restore, (cls.__name__ if ours else cls, FORMAT, self._data())


def restore(kind: str | type[Stored], version: int, data: dict[str, Any]) -> Stored:
    """Rebuild a stored object. Every pickle calls this function by name: never move it."""
    if version > FORMAT:
        raise DualcombError(
            f"This pickle has format {version}, and this release of dualcomb reads formats up to "
            f"{FORMAT}. Upgrade dualcomb to open it."
        )
    return (_CLASSES[kind] if isinstance(kind, str) else kind)._from_data(data)
