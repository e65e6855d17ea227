"""What people have said that a battery is."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

from estimators.errors import DataError
from estimators.registry import DEFAULT
from streams.messages.events import Describe
from streams.stages.naming import generic_name

_SHAPING = ("type", "chemistry", "rated_ah", "series", "estimator", "end_of_life", "initial_soc", "initial_soh")
_RENAMED = {"capacity_ah": "rated_ah", "cells_in_series": "series"}


@dataclass(frozen=True)
class Description:
    """Its fields are columns of `batteries`. None is for what nobody has said."""

    type: str | None = None
    chemistry: str | None = None
    rated_ah: float | None = None
    series: int | None = None
    estimator: str = DEFAULT
    end_of_life: float = 0.7
    initial_soc: float | None = None
    initial_soh: float | None = None
    in_service: str | None = None
    warranty_soh: float | None = None
    warranty_years: float | None = None
    warranty_cycles: float | None = None

    @classmethod
    def of(cls, row: Any) -> Self:
        return cls(**{field.name: row[field.name] for field in fields(cls)})

    def changed_by(self, event: Describe) -> Self:
        """A type that was named after the chemistry and the capacity follows them. So does one that they replace."""
        given = {name: getattr(event, name) for name in event.__struct_fields__ if name not in ("cell_id", "model")}
        given["in_service"] = event.in_service and event.in_service.isoformat()
        changes = {_RENAMED.get(name, name): value for name, value in given.items() if value is not None}
        changed = replace(self, **changes)
        if event.type is None and (self.type == self.generic_type or (event.chemistry and not self.chemistry)):
            return replace(changed, type=changed.generic_type)
        return changed

    @property
    def generic_type(self) -> str | None:
        """The name of the type, where nobody has given one."""
        return generic_name(self.chemistry, self.rated_ah) if self.chemistry and self.rated_ah else None

    def estimates_as(self, other: Self) -> bool:
        """Whether both give the same estimates."""
        return all(getattr(self, name) == getattr(other, name) for name in _SHAPING)


class Undescribed(DataError):
    """A battery has no model."""

    def __init__(self, cell_id: str) -> None:
        super().__init__(f"nothing says what {cell_id!r} is; give its chemistry and capacity, a model, or a known type")
