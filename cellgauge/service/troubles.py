"""What is going wrong in the service, for its log, its page and its API."""

import logging
import threading
import time
from collections import Counter, deque
from typing import Any

from cellgauge.store.status import date_of

KEPT_REJECTIONS = 50
_TELL_S = 60.0  # between two lines on rejections for one reason from one place
_MOST_PLACES = 1000
_PLACE_LENGTH = 200

log = logging.getLogger(__name__)


class Troubles:
    """Any thread may use it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lasting: dict[str, str] = {}
        self._counts = Counter[str]()
        self._newest: deque[dict[str, Any]] = deque(maxlen=KEPT_REJECTIONS)
        self._told_s: dict[tuple[str, str], float] = {}

    def begin(self, part: str, words: str) -> None:
        """A part of the service cannot do its work, until `end`."""
        if self._lasting.get(part) != words:
            self._lasting[part] = words
            log.error("%s", words)

    def end(self, part: str) -> None:
        if self._lasting.pop(part, None):
            log.info("%s works again", part)

    def reject(self, place: str, reason: str, detail: str) -> None:
        """A message or a file was not used. `place` is its topic or its path."""
        place, now_s = place[:_PLACE_LENGTH], time.time()
        with self._lock:
            self._counts[reason] += 1
            self._newest.append({"time": date_of(now_s), "place": place, "reason": reason, "detail": detail})
            if now_s - self._told_s.get((place, reason), 0.0) < _TELL_S:
                return
            if len(self._told_s) >= _MOST_PLACES:
                self._told_s = {key: then_s for key, then_s in self._told_s.items() if now_s - then_s < _TELL_S}
            if len(self._told_s) < _MOST_PLACES:
                self._told_s[place, reason] = now_s
                log.warning("Rejected from %s (%s): %s", place, reason, detail)

    def summary(self) -> dict[str, Any]:
        with self._lock:
            return {
                "troubles": list(self._lasting.copy().values()),
                "rejected": self._counts.total(),
                "rejected_by_reason": dict(self._counts),
                "newest_rejections": list(self._newest)[::-1],
            }
