import subprocess

import pytest
from confluent_kafka.admin import AdminClient, ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from rig.kafka import KafkaCluster
from tests.brokers import wait_for
from tests.streams.kafka.logins import PASSWORD, login, refusal


@pytest.fixture(scope="session")
def secured(kafka_jars, tmp_path_factory):
    """Apache Kafka with TLS, SASL and an authorizer. The users `gauge` and `reader` have only what a test grants."""
    folder = tmp_path_factory.mktemp("secured")

    def certify(name, *options):
        key = ("-newkey", "rsa:2048", "-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}")
        subprocess.run(["openssl", "req", "-x509", *key, *options], cwd=folder, check=True, capture_output=True)

    signed = ("-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")
    certify("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    certify("broker", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certify("client", "-passout", f"pass:{PASSWORD}", *signed)
    (folder / "store.pem").write_text((folder / "broker.key").read_text() + (folder / "broker.pem").read_text())
    (folder / "password").write_text(PASSWORD + "\n")
    users = " ".join(f'user_{name}="{PASSWORD}"' for name in ("me", "gauge", "reader"))
    plain = f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
    unsigned = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required"
    unsigned += ' unsecuredLoginStringClaim_sub="me";'
    scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "store.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:me;User:CN=client",
        "auto.create.topics.enable": "true",
        "listener.name.login.oauthbearer.sasl.jaas.config": unsigned,
        "listener.name.login.plain.sasl.jaas.config": plain,
        "listener.name.login.scram-sha-256.sasl.jaas.config": scram,
        "listener.name.login.scram-sha-512.sasl.jaas.config": scram,
    }
    with KafkaCluster(folder, 1, {"TLS": "SSL", "MUTUAL": "SSL", "LOGIN": "SASL_SSL"}, settings) as cluster:
        admin = AdminClient({"bootstrap.servers": cluster.address})
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            user = UserScramCredentialUpsertion("me", ScramCredentialInfo(mechanism, 4096), PASSWORD.encode())
            admin.alter_user_scram_credentials([user])["me"].result()
        del admin
        wait_for(lambda: not refusal(cluster, "LOGIN", **login("SCRAM-SHA-512")), "the user to be known")
        yield cluster
