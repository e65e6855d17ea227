"""Notifications, through Apprise to a server of the test's own."""

import json
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from sqlalchemy import select

from cellgauge.service.config import ConfigError
from cellgauge.service.delivery import Target
from cellgauge.service.notices import SETTLE_S, Noticer
from cellgauge.service.troubles import Troubles
from cellgauge.store.database import Database
from cellgauge.store.record import blank_row
from cellgauge.store.schema import batteries, findings

NOW_S = time.time()


@pytest.fixture
def receiver(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.got += [body] * (server.status == 200)
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.got, server.status, server.url = [], 200, f"json://127.0.0.1:{server.server_port}/s3cret"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def service(store, receiver):
    """Each call is a new start of the service. It changes all batteries, and gives the titles that were sent."""
    with closing(Database(store)) as database:

        def turn(after_s=0.0, count=0, **changes):
            with database.writing() as connection:
                live = {"samples": 1, "series": 4, "dated": True, "silent_after_s": 600.0}
                for n in range(count):
                    heard = dict.fromkeys(("last_s", "heard_unix_s"), NOW_S + n)
                    connection.execute(batteries.insert(), blank_row(f"p{n}") | live | heard)
                if changes:
                    connection.execute(batteries.update().values(changes))
                rows = connection.execute(select(batteries)).mappings().all()
            target, before = Target(receiver.url, 1, Troubles()), len(receiver.got)
            Noticer(database, [target.key]).look(rows, NOW_S + after_s, True)
            target.deliver(database)
            return [each["title"] for each in receiver.got[before:]]

        turn.database = database
        yield turn


def leak(severity):
    return json.dumps([[3, "self_discharge", NOW_S, None, severity, "Test the cell.", "cell 3 loses 5 mA"]])


def test_one_message_for_each_change_of_a_finding(service, receiver):
    assert service(count=1) == []
    assert service(findings=leak("service")) == ["p0: self discharge in cell 3 (service)"]
    assert receiver.got[0]["message"] == "p0: cell 3 loses 5 mA. Test the cell."
    assert service() == []
    assert service(findings=leak("urgent")) == ["p0: self discharge in cell 3 has grown (urgent)"]
    assert service(findings=leak("service")) + service(findings=leak("urgent")) == []
    assert service(findings=None) == ["p0: self discharge in cell 3 has ended"]
    with service.database.writing() as connection:
        brief = {"cell": 2, "finding": "abrupt_change", "since_s": NOW_S, "until_s": NOW_S + 9, "severity": "urgent"}
        connection.execute(findings.insert().values(battery=connection.scalar(select(batteries.c.id)), **brief))
    assert service() + service() == ["p0: abrupt change in cell 2 began and has ended (urgent)"]


def test_silence_and_a_wrong_model_are_told_once_and_do_not_flap(service):
    assert service(300, count=1) == []
    assert service(700) + service(900) == ["p0 has fallen silent"]
    assert service(1000, heard_unix_s=NOW_S + 999, silent_after_s=1e6) == ["p0 is sending samples again"]
    sent = [
        title for step, misfit in enumerate((True, False, True, False)) for title in service(1000 + step, misfit=misfit)
    ]
    assert sent == ["p0: the model does not fit"]
    assert service(1004 + SETTLE_S) == ["p0: the model fits again"]


def test_a_fleet_that_drops_out_is_one_message_that_waits_for_its_target(service, receiver, caplog):
    receiver.status = 503
    assert service(601, count=100) == []
    receiver.status = 200
    assert service(800) + service(900) == ["100 changes in 100 batteries"]
    with pytest.raises(ConfigError, match="target 2 is not") as refusal:
        Target("nosuch://s3cret", 2, Troubles())
    assert "does not take messages" in caplog.text
    assert "s3cret" not in caplog.text + str(refusal.value)
