"""A fitted model: immutable, and shared by all cells of a type."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.errors import ModelError

_LARGEST_SETTING = 1e300  # leaves room to compute with
_FINGERPRINT_DIGITS = 12


class Envelope(NamedTuple):
    """The conditions that the training data covered. Both currents are magnitudes."""

    min_voltage_v: float
    max_voltage_v: float
    min_temperature_c: float
    max_temperature_c: float
    usual_temperature_c: float
    max_charge_a: float
    max_discharge_a: float


@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """What one method learned: `settings` that JSON can hold, and numeric `arrays`."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        arrays = {name: np.array(values, order="C") for name, values in self.arrays.items()}
        for values in arrays.values():
            values.flags.writeable = False
        object.__setattr__(self, "arrays", MappingProxyType(arrays))
        object.__setattr__(self, "settings", MappingProxyType(dict(self.settings)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self.settings), dict(self.arrays))

    def __repr__(self) -> str:
        return f"<Part: settings {', '.join(self.settings) or 'none'}; arrays {', '.join(self.arrays) or 'none'}>"

    def array(self, name: str, *shape: int | None, dtype: type = np.float64) -> NDArray[Any]:
        """A private copy of an array, checked because compiled loops check no bounds.

        Args:
            name: Its key in `arrays`.
            *shape: The length wanted along each axis. None matches any but 0.
            dtype: The copy's type.

        Raises:
            ModelError: It is missing, has another shape, or is not finite.
        """
        if name not in self.arrays:
            raise ModelError(f"the model lacks the array {name!r}; fit it again")
        values = self.arrays[name]
        if values.ndim != len(shape) or any(
            found == 0 if wanted is None else found != wanted for found, wanted in zip(values.shape, shape, strict=True)
        ):
            raise ModelError(f"the model's array {name!r} has shape {values.shape} where {shape} is needed")
        if not np.isfinite(values).all():
            raise ModelError(f"the model's array {name!r} holds values that are not finite")
        return values.astype(dtype)

    def number(self, name: str) -> float:
        """The setting `name`. Raises `ModelError` unless it is a finite number."""
        value = self.settings.get(name)
        if not isinstance(value, int | float) or not abs(value) < _LARGEST_SETTING:
            raise ModelError(f"the model's setting {name!r} must be a finite number, not {value!r}")
        return float(value)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What is known of one type of cell. `fit`, `starter_model` and `load_model` give one.

    It can be pickled, to reach another process. To keep it, use `save_model`, whose folder later versions open too.

    Attributes:
        capacity_ah: The rated capacity, in Ah.
        envelope: The voltages (V), temperatures (°C) and currents (A) that the training logs covered.
        parts: The circuit, the health model and each method's parameters, by name.
    """

    capacity_ah: float
    envelope: Envelope
    parts: Mapping[str, Part] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "capacity_ah", float(self.capacity_ah))
        object.__setattr__(self, "envelope", Envelope(*map(float, self.envelope)))
        object.__setattr__(self, "parts", MappingProxyType(dict(self.parts)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.capacity_ah, self.envelope, dict(self.parts))

    def __repr__(self) -> str:
        low_v, high_v, low_c, high_c, *_ = self.envelope
        covered = f"{self.capacity_ah:g} Ah, {low_v:.2f} to {high_v:.2f} V, {low_c:.0f} to {high_c:.0f} °C"
        return f"<Model {self.fingerprint}: {covered}; parts: {', '.join(self.parts) or 'none'}>"

    @cached_property
    def fingerprint(self) -> str:
        """Tells one fit from another, and survives saving and loading."""
        digest = hashlib.sha256(repr((self.capacity_ah, tuple(self.envelope))).encode())
        for name, part in sorted(self.parts.items()):
            for key, values in sorted(part.arrays.items()):
                digest.update(f"{name}/{key}".encode() + values.tobytes())
        return digest.hexdigest()[:_FINGERPRINT_DIGITS]

    @property
    def any_chemistry(self) -> bool:
        """Whether the model weighs every chemistry, so that its circuit's voltage curve is only one of several."""
        return "circuit" in self.parts and bool(self.parts["circuit"].settings.get("any_chemistry"))

    @property
    def families(self) -> tuple[str, ...]:
        """The families of cell types whose curves the model weighs, if it has several. Its circuit is the first's."""
        names = tuple(map(str, self.parts["fused"].settings.get("families", ()))) if "fused" in self.parts else ()
        return names if len(names) > 1 or self.any_chemistry else ()

    def part(self, name: str) -> Part:
        """The part `name`. Raises `ModelError`, which lists those that there are, if it was not fitted."""
        if name not in self.parts:
            held = ", ".join(sorted(self.parts)) or "nothing"
            raise ModelError(f"the model was not fitted for {name!r} (it holds: {held}); fit one that includes it")
        return self.parts[name]

    def with_part(self, name: str, part: Part) -> "Model":
        """A new model with `part` added under `name`, or in place of the one of that name."""
        return replace(self, parts={**self.parts, name: part})
