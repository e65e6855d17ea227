import pytest


@pytest.fixture
def write(tmp_path):
    def write(content, name="log.dat"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    """Every buffer so small that a few hundred rows cross many of its bounds."""
    from cellgauge.logs import table
    from cellgauge.logs.formats import packing
    from cellgauge.logs.reshaping import spill

    def shrink():
        monkeypatch.setattr(packing, "BLOCK_BYTES", 1000)
        monkeypatch.setattr(table, "HEAD_ROWS", 100)
        monkeypatch.setattr(table, "BATCH_ROWS", 17)
        monkeypatch.setattr(spill, "IN_MEMORY_BYTES", 1000)
        monkeypatch.setattr(spill, "WINDOW_READINGS", 64)
        monkeypatch.setattr(spill, "_PAGE_READINGS", 4)

    return shrink
