"""Bearer tokens for SASL/OAUTHBEARER: given, read from a file, or fetched with OAuth 2.0 client credentials."""

import asyncio
import base64
import json
import re
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from pathlib import Path
from urllib.parse import quote_plus, urlencode, urlsplit

from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError

from streams.kafka.errors import BrokerError

_RENEW_SHARE = 0.8  # of a token's life, after which the next connection gets a new one; as in Kafka's Java client
_ASSUMED_LIFE_S = 60.0  # where the answer has no `expires_in`
_REQUEST_TIMEOUT_S = 10.0
_ANSWER_BYTES = 1 << 20
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750, section 2.1


class TokenError(KafkaConnectionError):
    """No token can be had. A client takes it as it takes a broker that is away, and tries again."""


class Tokens(AbstractTokenProvider):
    """Asks `source` for each new connection. Several threads use it."""

    def __init__(self, source: Callable[[], str], extensions: Mapping[str, str]) -> None:
        self._source, self._extensions = source, dict(extensions)

    async def token(self) -> str:
        token = await asyncio.to_thread(self._source)
        if not _TOKEN.fullmatch(token):
            raise TokenError("the token is empty, or has characters that no bearer token has")
        return token

    def extensions(self) -> dict[str, str]:
        return self._extensions


def read_token(file: Path) -> str:
    """Read anew each time, so that whatever renews the file needs no restart."""
    try:
        return file.read_text(encoding="utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise TokenError(f"cannot read the token in {file}: {error.strerror}") from None


class ClientCredentials:
    """The client credentials grant of RFC 6749, section 4.4. Call it for a token that has not expired."""

    def __init__(self, url: str, client_id: str, secret: str, scope: str | None, url_encode: bool = True) -> None:
        try:
            parts = urlsplit(url)
            safe = parts.scheme == "https" or (parts.scheme == "http" and parts.hostname in _LOOPBACK)
        except ValueError:
            safe = False
        if not safe or not parts.hostname or "@" in parts.netloc:
            raise BrokerError("--sasl-token-url must be an https:// address, without a user or password in it")
        if not url_encode and ":" in client_id:
            raise BrokerError("a client's id with a colon in it needs URL encoding; leave out --sasl-no-url-encode")
        pair = f"{quote_plus(client_id)}:{quote_plus(secret)}" if url_encode else f"{client_id}:{secret}"
        login = base64.b64encode(pair.encode()).decode()
        form = {"grant_type": "client_credentials", **({"scope": scope} if scope else {})}
        self._request = urllib.request.Request(url, urlencode(form).encode(), {"Authorization": f"Basic {login}"})
        proxies = urllib.request.ProxyHandler({} if parts.hostname in _LOOPBACK else None)
        self._opener, self._host = urllib.request.build_opener(proxies, _NoRedirect), parts.hostname
        self._lock, self._token, self._renew_s = threading.Lock(), "", 0.0

    def __call__(self) -> str:
        with self._lock:
            if time.monotonic() >= self._renew_s:
                self._token, life_s = self._fetch()
                self._renew_s = time.monotonic() + _RENEW_SHARE * life_s
            return self._token

    def _fetch(self) -> tuple[str, float]:
        try:
            with self._opener.open(self._request, timeout=_REQUEST_TIMEOUT_S) as response:
                answer = json.loads(response.read(_ANSWER_BYTES))
            return str(answer["access_token"]), float(answer.get("expires_in", _ASSUMED_LIFE_S))
        except urllib.error.HTTPError as error:
            error.close()
            raise TokenError(f"{self._host} gave no token (HTTP {error.code}); check the client and scope") from None
        except OSError as error:
            raise TokenError(f"cannot fetch a token from {self._host}: {error}") from None
        except (ValueError, KeyError, TypeError):
            raise TokenError(f"the answer of {self._host} is not JSON with an access_token") from None


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    """The secret must go to the given address alone."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None
