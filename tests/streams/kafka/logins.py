"""Logging in to the `secured` cluster."""

import asyncio
import base64
import gc
import json
import time
import warnings

from streams.kafka.connection import BrokerError, Connection

PASSWORD = "made-up-for-this-test"


def token(life_s=600):
    """An unsigned JSON Web Token, which Kafka's validator for trials accepts."""
    parts = ({"alg": "none"}, {"sub": "me", "exp": time.time() + life_s})
    return "".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


def login(mechanism, password=PASSWORD):
    return {"sasl_mechanism": mechanism, "sasl_username": "me", "sasl_password": password}


def refusal(cluster, listener, host="127.0.0.1", **settings):
    connection = Connection(f"{host}:{cluster.ports[listener]}", **{"tls_ca": cluster.folder / "ca.pem", **settings})
    cause = None
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):  # the loop ends before TLS says goodbye
        try:
            asyncio.run(connection.probe())
        except BrokerError as error:
            cause = str(error)
        gc.collect()
    return cause
