"""Opens a file with what is known of its source and its batteries."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from cellgauge.ingestion.finding import Found
from cellgauge.logs import LogError, LogFile, ReadOptions
from cellgauge.store.database import Database
from cellgauge.store.sources import Source, digest, sources_named


class Opened(NamedTuple):
    """`source` has what is known after this file, and `is_news` says whether the store lacks some of that."""

    log: LogFile
    options: dict[str, Any]
    source: Source
    is_news: bool


def open_file(
    database: Database, found: Found, batch: str, told: ReadOptions, count_of: Callable[[str], int | None]
) -> Opened:
    """What the user has `told` comes first, then what the source's files have shown. Raises `LogError`."""
    given = {name: value for name, value in asdict(told).items() if value != getattr(ReadOptions, name)}
    with database.reading() as connection:
        sources = sources_named(connection, [digest(found.battery), digest(batch)])
    series, refusal = count_of(found.battery), None
    for source in [*sources, None]:
        options: dict[str, Any] = (
            (source.options if source else {}) | given | ({"series": series} if series and series > 1 else {})
        )
        try:
            log = LogFile(found.path, ReadOptions(**options), count_of, source and source.sign)
        except LogError as error:
            refusal = refusal or error
            continue
        name, headers = digest(batch if log.has_cell_ids else found.battery), digest(*log.headers)
        known = next((each for each in sources if each[:2] == (name, headers)), None)
        if known is source:
            learned = log.learned | (source.options if source else {}) | given
            learned.pop("current_sign", None)
            now = Source(name, headers, learned, log.sign._replace(reason=""))
            return Opened(log.for_estimation(), options | log.learned, now, now != source)
    assert refusal is not None
    raise refusal
