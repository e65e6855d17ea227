"""Fetches schemas from a Schema Registry, in the background, for as long as that takes."""

import asyncio
import base64
import logging
import ssl
import time
from collections.abc import Iterable
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp

from streams.kafka.errors import BrokerError
from streams.messages.framing import Reader, reader_of, schema_id
from streams.messages.types import Record

ABSENT_S = 60.0  # for which it is believed that the registry has no schema of some id
_NO_SUCH_SCHEMA = 40403  # the registry's own code, which a proxy or a wrong path does not give with its 404
_REQUEST_S, _FIRST_RETRY_S, _LONGEST_RETRY_S = 10.0, 0.5, 10.0

log = logging.getLogger(__name__)


class Registry:
    """`login` is `USER:PASSWORD`, and `ca` has the certificates to trust. Raises `BrokerError` if one is unusable.

    Attributes:
        readers: By id. An id keeps its schema for good, so each is fetched once.
    """

    def __init__(self, url: str, login: str | None = None, ca: Path | None = None) -> None:
        try:
            parts = urlsplit(url)
            is_sound = (
                parts.scheme in ("http", "https") and parts.hostname and "@" not in parts.netloc and parts.port != 0
            )
        except ValueError:
            is_sound = False
        if not is_sound:
            raise BrokerError(
                "--schema-registry must be an http:// or https:// address, without a user or password in it"
            )
        if login is not None and ":" not in login:
            raise BrokerError("the Schema Registry's login must be USER:PASSWORD")
        try:
            self._tls = ssl.create_default_context(cafile=ca)
        except OSError as error:
            raise BrokerError(f"{ca} holds no certificates in PEM: {error.strerror or error}") from None
        self._url = url.rstrip("/")
        self._headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"} if login else {}
        self.readers: dict[int, Reader] = {}
        self._absent_s: dict[int, float] = {}
        self._wanted: set[int] = set()
        self._task: asyncio.Task[None] | None = None

    def ask_for(self, records: Iterable[Record]) -> set[int]:
        """The ids of these records' schemas that are not known yet. It begins to fetch them."""
        now_s, ids = time.monotonic(), {schema_id(record.value) for record in records} - self.readers.keys()
        self._absent_s = {number: then_s for number, then_s in self._absent_s.items() if now_s - then_s < ABSENT_S}
        missing = {number for number in ids if number is not None and number not in self._absent_s}
        self._wanted |= missing
        if missing and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._fetch_wanted())
        return missing

    def is_fetching(self, ids: Iterable[int]) -> bool:
        return not self._wanted.isdisjoint(ids)

    async def _fetch_wanted(self) -> None:
        wait_s, told = _FIRST_RETRY_S, None
        async with aiohttp.ClientSession(headers=self._headers, timeout=aiohttp.ClientTimeout(_REQUEST_S)) as session:
            while self._wanted:
                for number in sorted(self._wanted):
                    try:
                        await self._fetch(session, number)
                        self._wanted.discard(number)
                    except (aiohttp.ClientError, TimeoutError, ValueError, KeyError, TypeError) as error:
                        if told != (told := str(error) or "it does not answer"):
                            log.error(
                                "Messages wait for schema %d from the registry at %s: %s", number, self._url, told
                            )
                if self._wanted:
                    await asyncio.sleep(wait_s)
                    wait_s = min(2 * wait_s, _LONGEST_RETRY_S)
        if told:
            log.info("The registry at %s answers again", self._url)

    async def _fetch(self, session: aiohttp.ClientSession, number: int) -> None:
        async with session.get(f"{self._url}/schemas/ids/{number}", ssl=self._tls, allow_redirects=False) as response:
            if response.status not in (HTTPStatus.OK, HTTPStatus.NOT_FOUND):
                raise ValueError(f"it answers HTTP {response.status}")
            answer = dict(await response.json(content_type=None))
        if response.status == HTTPStatus.OK:
            self.readers[number] = reader_of(number, answer.get("schemaType") or "AVRO", answer["schema"])
        elif answer.get("error_code") == _NO_SUCH_SCHEMA:
            self._absent_s[number] = time.monotonic()
        else:
            raise ValueError("it answers HTTP 404, but not as a Schema Registry does; check the address")
