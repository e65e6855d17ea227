import json
import subprocess
import sys

SCRIPT = """
import logging, sys
from streams.runtime import logs
logs.configure(sys.argv[1], "debug")
logging.getLogger("aiokafka.conn").debug("a request with a password")
logging.getLogger("streams.runtime.worker").debug("cell %s", "a\\nERROR forged \\x1b[2J")
for retry in range(100):
    try:
        1 / 0
    except ZeroDivisionError:
        logging.getLogger("faust").exception("failed")
"""


def log_lines(form):
    return subprocess.run([sys.executable, "-c", SCRIPT, form], capture_output=True, text=True).stderr.splitlines()


def test_json_has_one_object_a_line_and_no_flood_of_retries():
    first, second = map(json.loads, log_lines("json"))
    assert (first["level"], first["message"]) == ("debug", "cell a\nERROR forged \x1b[2J")
    assert first["time"].endswith("Z")
    assert "ZeroDivisionError" in second["exception"]


def test_text_from_outside_stays_on_its_line():
    first, *rest = log_lines("text")
    assert first.endswith(r"DEBUG   streams.runtime.worker: cell a\nERROR forged \x1b[2J")
    assert rest[-1].startswith("ZeroDivisionError")
