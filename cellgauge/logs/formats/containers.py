"""Tells a file's format by its content."""

from dataclasses import replace
from pathlib import Path

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.matlab import MATLAB_MARKS, Matlab
from cellgauge.logs.formats.packing import ZIP_MARK, Content
from cellgauge.logs.formats.parquet import Parquet
from cellgauge.logs.formats.text import open_text
from cellgauge.logs.formats.workbook import Workbook
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Table

_UNREAD = {
    b"NEWARE": "a Neware .nda file; export it as CSV or xlsx",
    b"BIO-LOGIC MODULAR": "a BioLogic .mpr file; export it as text (.mpt)",
    b"\0\1\0\0Standard": "an Arbin .res database; export it as CSV or xlsx",
    b"\x1f\x8b": "packed twice; unpack it first",
    b"BZh9": "packed with bzip2; unpack it first",
    b"\xfd7zXZ": "packed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it first",
}


def open_table(path: Path, options: ReadOptions) -> Table:
    """The table in a file of any format that is read, whatever the file's name."""
    if path.exists() and not path.is_file():
        raise LogError("is not a regular file")
    content = Content(path, options.sheet)
    if content.member and content.member.filename == options.sheet:
        options = replace(options, sheet=None)
    for mark, kind in _UNREAD.items():
        if content.head.startswith(mark):
            raise LogError(f"this is {kind}")
    if content.head.startswith(b"PAR1"):
        return Parquet(content)
    if content.head.startswith((ZIP_MARK, b"\xd0\xcf\x11\xe0")):
        return Workbook(content.whole(), options)
    if content.head.startswith(MATLAB_MARKS):
        return Matlab(content.whole(), options)
    return open_text(content, options)
