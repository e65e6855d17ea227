"""A worker's log on standard error: lines of text for people, or one JSON object a line for collectors."""

import json
import logging
from datetime import UTC, datetime

_OURS = ("cellgauge", "estimators", "streams")
_REPEAT_S = 30.0  # between two records from one line of a library: an outage stays visible, and the log readable


def configure(format: str = "text", level: str = "info") -> None:
    """Libraries are heard from warnings up, whatever the level: their debug output can hold whole requests."""
    handler = logging.StreamHandler()
    handler.setFormatter({"text": _Text, "json": _Json}[format]())
    handler.addFilter(_Repeats())
    number = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(level=max(number, logging.WARNING), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in _OURS:
        logging.getLogger(name).setLevel(number)


def printable(text: str) -> str:
    """Text from outside with its control characters spelled out, so that it cannot forge a line or steer a terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def _time(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class _Repeats(logging.Filter):
    """Lets each line of a library speak once in a while: without a broker, aiokafka logs 100 retries a second."""

    def __init__(self) -> None:
        super().__init__()
        self._spoke_s: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        place = (record.pathname, record.lineno)
        if not record.name.startswith(_OURS) and record.created - self._spoke_s.get(place, 0.0) < _REPEAT_S:
            return False
        self._spoke_s[place] = record.created
        return True


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{_time(record)} {record.levelname:<7} {record.name}: {printable(record.message)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": _time(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)
