import pytest

import cellgauge


def test_every_public_name_loads_and_no_other():
    assert all(getattr(cellgauge, name).__name__ == name for name in cellgauge.__all__)
    with pytest.raises(AttributeError, match="magic"):
        _ = cellgauge.magic
