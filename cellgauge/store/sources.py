"""What the reader has learned of each source of files, so that a quiet day's file is read like the others."""

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from cellgauge.logs.options import Sign
from cellgauge.store.schema import sources

_DIGEST_DIGITS = 16


def digest(*names: str) -> str:
    """Stands for names in the store, so that none is left there when its battery is forgotten."""
    return hashlib.sha256(json.dumps(names).encode()).hexdigest()[:_DIGEST_DIGITS]


def doubt_of(sign: Sign) -> float | None:
    """The strength of a sign, as the store has it: None if it is certain."""
    return None if math.isinf(sign.strength) else sign.strength


class Source(NamedTuple):
    """The files of one battery or one series that have the same headers. `name` and `headers` are digests."""

    name: str
    headers: str
    options: dict[str, Any]
    sign: Sign

    @property
    def key(self) -> str:
        return f"{self.name}/{self.headers}"

    def save(self, connection: Connection) -> None:
        connection.execute(sources.delete().where(sources.c.name == self.name, sources.c.headers == self.headers))
        values = {"options": json.dumps(self.options), "sign": self.sign.convention, "doubt": doubt_of(self.sign)}
        connection.execute(sources.insert().values(name=self.name, headers=self.headers, **values))


def sources_named(connection: Connection, names: Sequence[str]) -> list[Source]:
    return [
        Source(name, headers, json.loads(options), Sign(sign, "", math.inf if doubt is None else doubt))
        for name, headers, options, sign, doubt in connection.execute(select(sources).where(sources.c.name.in_(names)))
    ]
