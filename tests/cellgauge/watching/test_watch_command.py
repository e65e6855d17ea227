import json
import signal
import subprocess

import pytest
from click.testing import CliRunner

from cellgauge.cli import cli
from streams.kafka.embedded import embedded_broker
from streams.kafka.results import RECENT_MESSAGES
from tests.brokers import wait_for
from tests.clients import CELLGAUGE, get, publish, running, soc, soh


@pytest.fixture
def watch(embedded, topics):
    return ["watch", "--broker", embedded, "--prefix", topics.prefix]


def test_a_pipe_gets_json_lines(watch, embedded, topics):
    publish(embedded, topics, [soh("a"), soc("b"), *(soc("a", offset=number) for number in range(1200))])

    def lines(*options):
        result = CliRunner().invoke(cli, [*watch, "--idle", "1", "--cell", "a", *options])
        return [json.loads(line) for line in result.stdout.splitlines()]

    recent = lines()
    assert {(line["topic"], line["cell_id"]) for line in recent} == {(topics.soc, "a"), (topics.soh, "a")}
    assert len(recent) == RECENT_MESSAGES + 1
    assert [line["source_offset"] for line in lines("--from-start", "--topic", "soc")] == list(range(1200))


def test_the_table_is_printed_at_the_end(watch, embedded, topics):
    publish(embedded, topics, [soc("a", 0.05), soh("a", 0.9)])
    result = CliRunner().invoke(cli, [*watch, "--idle", "1", "--table"])
    assert "a 5.0 ± 2.0 3.700 -1.00 90.0 ± 1.0 200 (160 to 260) low charge" in " ".join(result.stdout.split())


def test_a_reader_that_leaves_ends_it_quietly(watch, embedded, topics):
    publish(embedded, topics, [soc(f"cell-{number}") for number in range(2000)])
    with subprocess.Popen([*CELLGAUGE, *watch], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""


def test_the_page_follows_topics_that_come_later_and_tells_of_a_lost_broker(topics, tmp_path):
    broker = embedded_broker()
    options = ("--broker", address := broker.__enter__(), "--prefix", topics.prefix, "--web", "--web-port", 0)
    with running(tmp_path / "log", *CELLGAUGE, "watch", *options) as process:
        page = process.says("Waiting for a worker").split()[0]

        def fleet(query=""):
            return json.loads(get(f"{page}api/fleet?{query}")[1])

        assert page.startswith("http://127.0.0.1:")
        publish(address, topics, [soc(f"cell-{number:03}", number / 200) for number in range(120)])
        wait_for(lambda: fleet()["cells"] == 120, "the cells")
        last = fleet("sort=soc&descending=true&page=99")
        assert (last["page"], len(last["rows"]), last["rows"][-1]["cell_id"]) == (2, 20, "cell-000")
        assert json.loads(get(f"{page}api/cell?id=cell-100")[1])["trace"]["soc"] == [0.5]
        assert [get(page + path)[0] for path in ("", "api/fleet?sort=x", "api/fleet?page=-1")] == [200, 400, 400]
        assert get(f"{page}api/fleet", Host="elsewhere.invalid")[0] == 403

        taken = CliRunner().invoke(cli, ["watch", "--broker", address, "--web", "--web-port", page[17:-1]])
        assert "--web-port 0 takes a free port" in taken.output
        broker.__exit__(None, None, None)
        wait_for(lambda: "does not answer" in (fleet()["trouble"] or ""), "word of the broker")
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
    assert "Traceback" not in process.output
