"""Where the broker is and how to authenticate to it, for every client."""

import asyncio
import re
import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from aiokafka.conn import create_conn
from aiokafka.errors import KafkaConnectionError, KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from streams.kafka.client_settings import DEFAULTS, Role, parse_settings
from streams.kafka.errors import BrokerError
from streams.kafka.tokens import ClientCredentials, TokenError, Tokens, read_token

DEFAULT_PORT = 9092
SILENCE_TIMEOUT_S = 120
"""Long enough to ride out a broker's restart. Kafka's Java producer gives up after the same time."""
_STOP_TIMEOUT_S = 5.0
_EXTENSION = re.compile(r"(?!auth=)([A-Za-z]+)=([ -~]+)")  # RFC 7628, section 3.1


async def stop_soon(client: Any, timeout_s: float = _STOP_TIMEOUT_S) -> None:
    """Close a client. One that has lost its broker would try for ever to flush and to say goodbye."""
    await asyncio.wait([asyncio.ensure_future(client.stop())], timeout=timeout_s)


class Client:
    """A wrapper whose aiokafka client runs within `async with`."""

    def __init__(self, client: Any) -> None:
        self._client = client

    async def __aenter__(self) -> Self:
        try:
            await self._client.start()
        except BaseException:
            await stop_soon(self._client)
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await stop_soon(self._client)


class Cluster(NamedTuple):
    brokers: int
    embedded: bool
    """True for librdkafka's mock cluster, which has no admin requests and keeps only 5 MiB of a partition."""


@dataclass(frozen=True)
class Connection:
    """`broker` is HOST:PORT, or several with commas between. Any TLS file turns TLS on.

    `sasl_extensions` and `client_config` hold `NAME=VALUE`.
    """

    broker: str
    tls: bool = False
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_key_password: str | None = field(default=None, repr=False)
    sasl_mechanism: str | None = None
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)
    sasl_token: str | None = field(default=None, repr=False)
    sasl_token_file: Path | None = None
    sasl_token_url: str | None = None
    sasl_scope: str | None = None
    sasl_extensions: Sequence[str] = ()
    client_config: Sequence[str] = ()
    sasl_no_url_encode: bool = False

    def __post_init__(self) -> None:
        for address in self.broker.split(","):
            _host_and_port(address)
        if self.tls_key and not self.tls_cert:
            raise BrokerError("--tls-key needs --tls-cert")
        sasl = (self.sasl_mechanism, self.sasl_username, self.sasl_password)
        if self.sasl_mechanism == "OAUTHBEARER":
            self._tokens  # noqa: B018 - made now, so that its mistakes are named at once
        elif self.sasl_token_file or self.sasl_token_url or self.sasl_scope or self.sasl_extensions:
            raise BrokerError("a token, its scope and extensions need --sasl-mechanism OAUTHBEARER")
        elif any(sasl) and not all(sasl):
            raise BrokerError(
                "SASL needs all of --sasl-mechanism, --sasl-username and a password "
                "(CELLGAUGE_SASL_PASSWORD or --sasl-password-file)"
            )
        parse_settings(self.client_config, "any")

    def client_options(self, role: Role = "any", **defaults: Any) -> dict[str, Any]:
        """Keyword arguments for an aiokafka client. The operator's `client_config` overrides `defaults`."""
        servers = [f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in self._addresses()]
        settings = DEFAULTS | defaults | parse_settings(self.client_config, role)
        return {"bootstrap_servers": servers, **settings, **self._security()}

    async def probe(self, timeout_s: float = 10.0) -> Cluster:
        """Ask the cluster what it is, or raise `BrokerError` with the reason why it does not answer."""
        causes = []
        for host, port in self._addresses():
            try:
                link = await create_conn(host, port, request_timeout_ms=int(timeout_s * 1000), **self._security())
                try:
                    metadata = await link.send(MetadataRequest([]))
                finally:
                    link.close()
                    await asyncio.sleep(0)
                if not metadata.brokers:  # so a broker answers a client whose login has failed
                    raise KafkaConnectionError
            except (OSError, KafkaError, ValueError) as error:
                causes.append(self._explain(error))
            else:
                cluster_id = getattr(metadata, "cluster_id", None) or ""
                return Cluster(len(metadata.brokers), cluster_id.startswith("mockCluster"))
        raise BrokerError(f"cannot reach a Kafka broker at {self.broker}: {'; '.join(dict.fromkeys(causes))}")

    def _addresses(self) -> list[tuple[str, int]]:
        return [_host_and_port(address) for address in self.broker.split(",")]

    def _security(self) -> dict[str, Any]:
        protocol = "SSL" if self._ssl_context else "PLAINTEXT"
        if not self.sasl_mechanism:
            return {"security_protocol": protocol, "ssl_context": self._ssl_context}
        return {
            "security_protocol": f"SASL_{protocol}",
            "ssl_context": self._ssl_context,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": self.sasl_password,
            "sasl_oauth_token_provider": self._tokens if self.sasl_mechanism == "OAUTHBEARER" else None,
        }

    @cached_property
    def _tokens(self) -> Tokens:
        source: Callable[[], str]
        if self.sasl_token_url and self.sasl_username and self.sasl_password:
            source = ClientCredentials(
                self.sasl_token_url,
                self.sasl_username,
                self.sasl_password,
                self.sasl_scope,
                not self.sasl_no_url_encode,
            )
        elif self.sasl_token_file and not self.sasl_token_url:
            source = partial(read_token, self.sasl_token_file)
        elif self.sasl_token and not self.sasl_token_url:
            source = partial(str, self.sasl_token)
        else:
            raise BrokerError(
                "OAUTHBEARER needs a token (CELLGAUGE_SASL_TOKEN or --sasl-token-file), "
                "or --sasl-token-url with the client's id as --sasl-username and its secret as the password"
            )
        extensions = [_EXTENSION.fullmatch(each) for each in self.sasl_extensions]
        if not all(extensions):
            raise BrokerError("--sasl-extension takes NAME=VALUE, with only letters in the name")
        return Tokens(source, {each[1]: each[2] for each in extensions if each})

    @cached_property
    def _ssl_context(self) -> ssl.SSLContext | None:
        if not (self.tls or self.tls_ca or self.tls_cert):
            return None
        try:
            context = ssl.create_default_context(cafile=self.tls_ca)
        except OSError as error:
            raise BrokerError(f"cannot read CA certificates in PEM form from {self.tls_ca}: {error}") from error
        if self.tls_cert:
            try:
                # Without a password OpenSSL would ask for one on the terminal.
                context.load_cert_chain(self.tls_cert, self.tls_key, self.tls_key_password or "")
            except OSError as error:
                raise BrokerError(
                    f"cannot load the certificate {self.tls_cert} and its key; "
                    f"both must be PEM, belong together, and have the right password if any: {error}"
                ) from error
        return context

    def _explain(self, error: Exception) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({error.verify_message}); check --tls-ca and the host name"
        if isinstance(error, TokenError):
            return str(error.args[0])
        if isinstance(error, ConnectionRefusedError):
            return "nothing listens there (`cellgauge broker` starts one for trying things out)"
        if isinstance(error, TimeoutError):
            return "it did not answer in time"
        if self.sasl_mechanism == "OAUTHBEARER" and isinstance(error, KafkaError):
            # aiokafka takes the broker's refusal of a token for success, and only the next request fails.
            return (
                "it refused the token or closed the connection; check the token, and the options against its listener"
            )
        if "sasl" in type(error).__name__.lower():
            return f"it refused the {self.sasl_mechanism} login of {self.sasl_username!r} ({type(error).__name__})"
        if isinstance(error, KafkaError | ConnectionResetError | ssl.SSLError):
            return "it closed the connection; check that the TLS and SASL options match its listener"
        return str(error)


def _host_and_port(address: str) -> tuple[str, int]:
    address = address.strip().removeprefix("kafka://")
    if "@" in address:  # not echoed: it may hold a password
        raise BrokerError("a broker address takes no user or password; use the --sasl options")
    host, colon, port = address.rpartition(":")
    if not colon or address.endswith("]"):
        host, port = address, str(DEFAULT_PORT)
    if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise BrokerError(f"a broker address is HOST:PORT, not {address!r}")
    return host.strip("[]"), int(port)
