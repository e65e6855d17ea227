"""Which model serves a battery whose messages name one that this worker lacks, as they do while one is renamed."""

import logging
from collections.abc import Mapping

from estimators.model import Model
from streams.messages.decoding import Refusal
from streams.messages.types import MAX_ID_LENGTH
from streams.stages.state import Cell

_TOLD_NAMES = 100  # a producer can make up any number

log = logging.getLogger(__name__)


class ModelNames:
    """`known` gives the fingerprint of each model that any worker of the pipeline serves or has served, by its name."""

    def __init__(self, models: Mapping[str, Model]) -> None:
        self.default = next(iter(models))
        self.served = {name: model.fingerprint for name, model in models.items()}
        self.known: Mapping[str, str] = {}
        self._by_fingerprint = {fingerprint: name for name, fingerprint in reversed(self.served.items())}
        self._told: set[tuple[str, str]] = set()

    def stand_in(self, name: str, cell: Cell | None, running: str | None, required: bool) -> str:
        """The same model under another name; else the one that the battery is on; else, for a known one, the only one.

        `running` is the battery's model earlier in this batch. With none of these, the first model serves, unless
        the name is `required`: then it raises `Refusal`.
        """
        found = self._by_fingerprint.get(self.known.get(name, "")) or running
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
