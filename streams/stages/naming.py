"""Which model serves a battery: one that the worker was given, a generic one by its name, or a stand-in."""

import logging
import re
from collections.abc import Callable, Mapping
from typing import TypeVar

from estimators.errors import ModelError
from estimators.model import Model
from estimators.models.starter import starter_model
from estimators.models.store import model_from_bytes
from estimators.registry import CHEMISTRIES
from streams.messages.decoding import Refusal
from streams.messages.types import MAX_ID_LENGTH
from streams.stages.state import Cell

_TOLD_NAMES = 100  # a producer can make up any number

_HELD_GENERIC = 256  # models in memory. More are served too, but are then made anew now and then
_GENERIC = re.compile(rf"({'|'.join(CHEMISTRIES)})-(\d{{1,7}}(?:\.\d{{1,17}})?(?:e-0[56])?)Ah")
_FITTED = re.compile(r"(.*)@([0-9a-f]{12})", re.DOTALL)

Made = TypeVar("Made")

log = logging.getLogger(__name__)


def generic_name(chemistry: str, capacity_ah: float) -> str:
    """The name of a generic model, such as lfp-280Ah."""
    return f"{chemistry}-{capacity_ah:.12g}Ah"


def generic_of(name: str) -> tuple[str, float] | None:
    """The chemistry and the capacity in such a name; None for any other."""
    found = _GENERIC.fullmatch(name)
    return (found[1], float(found[2])) if found and name == generic_name(found[1], float(found[2])) else None


def fitted_name(name: str, fingerprint: str) -> str:
    """That of a model from a store, for a battery that has been on the model `name`."""
    return f"{base_of(name)[: MAX_ID_LENGTH - len(fingerprint) - 1]}@{fingerprint}"


def fingerprint_in(name: str) -> str | None:
    """The one in such a name; None for any other."""
    return found[2] if (found := _FITTED.fullmatch(name)) else None


def base_of(name: str) -> str:
    """The name without that."""
    return found[1] if (found := _FITTED.fullmatch(name)) else name


def chemistry_of(name: str) -> str | None:
    """The chemistry that a model's name tells of, if any."""
    name = base_of(name)
    return name if name in CHEMISTRIES else (generic_of(name) or (None,))[0]


class PerModel(dict[str, Made]):
    """What `make` gives for each model, by its name. For one that was not given, that is made when first asked for."""

    def __init__(self, models: Mapping[str, Model], names: "ModelNames", make: Callable[[Model], Made]) -> None:
        super().__init__({name: make(model) for name, model in models.items()})
        self._names, self._make, self._generic = names, make, list[str]()

    def __missing__(self, name: str) -> Made:
        generic = generic_of(name)
        model = starter_model(*generic) if generic else model_from_bytes(self._names.fitted[fingerprint_in(name) or ""])
        made = self[name] = self._make(model)
        self._generic.append(name)
        if len(self._generic) > _HELD_GENERIC:
            del self[self._generic.pop(0)]
        return made

    def serves(self, name: str) -> bool:
        try:
            return self[name] is not None
        except (KeyError, ModelError):
            return False


class ModelNames:
    """`known` gives the fingerprint of each model that any worker of the pipeline serves or has served, by its name.

    `fitted` has the models that `serve` has passed on, by their fingerprints.
    """

    def __init__(self, models: Mapping[str, Model]) -> None:
        self.default = next(iter(models))
        self.served = {name: model.fingerprint for name, model in models.items()}
        self.known: Mapping[str, str] = {}
        self.fitted: Mapping[str, bytes] = {}
        self._by_fingerprint = {fingerprint: name for name, fingerprint in reversed(self.served.items())}
        self._told: set[tuple[str, str]] = set()

    def stand_in(self, name: str, cell: Cell | None, running: str | None, required: bool) -> str:
        """The same model under another name; else the one that the battery is on; else, for a known one, the only one.

        `running` is the battery's model earlier in this batch. With none of these, the first model serves, unless
        the name is `required`: then it raises `Refusal`.
        """
        found = self._by_fingerprint.get(self.known.get(name, "")) or running
        found = found or (base_of(name) if base_of(name) in self.served else None)
        if not found and cell and cell.layouts:  # a layout ends with its model's fingerprint
            found = self._by_fingerprint.get(cell.layouts[0].rpartition("/")[2])
            found = found or (self.default if len(self.served) == 1 else None)
        if required and (not found or len(name) > MAX_ID_LENGTH):
            raise Refusal("unknown_model", f"this worker has no model {name[: 2 * MAX_ID_LENGTH]!r}")
        found = found or self.default
        if (name, found) not in self._told and len(self._told) < _TOLD_NAMES:
            self._told.add((name, found))
            log.warning("This worker has no model %r, so batteries that had or name it go on with %r", name, found)
        return found
