from pathlib import Path

import pytest

from cellgauge.logs.naming.files import log_name
from cellgauge.output.files import OutputError, atomic_write, result_paths


@pytest.mark.parametrize(
    ("file", "name"), [("a.bdf.csv.gz", "a"), ("a_0.5C.CSV", "a_0.5C"), ("test.010", "test"), (".csv", ".csv")]
)
def test_log_name(file, name):
    assert log_name(Path(file)) == name


def test_logs_of_one_name_get_distinct_results(tmp_path):
    logs = [Path(name) for name in ("x/a.csv", "y/A.parquet", "a-2.csv")]
    assert [path.name for path in result_paths(logs, tmp_path)] == ["a.csv", "A-3.csv", "a-2.csv"]


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_a_link_to_an_input_is_refused(tmp_path, link):
    (log := tmp_path / "a.txt").write_text("data")
    link(tmp_path / "a.csv", log)
    with pytest.raises(OutputError, match="overwrite"):
        result_paths([log], tmp_path)


def test_a_failed_write_leaves_the_old_result(tmp_path):
    (path := tmp_path / "a.csv").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_write(path) as file:
        file.write(b"new" * (1 // 0))
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
