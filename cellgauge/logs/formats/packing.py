"""A file's bytes, unpacked if they are gzipped or zipped, within the size limits."""

import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import IO

from cellgauge.logs.errors import LogError

BLOCK_BYTES = 2 << 20
MAX_UNPACKED_BYTES = 32 << 30
MAX_PACKING_RATIO = 250
FREELY_UNPACKED_BYTES = 16 << 20
"""So much may be packed as tightly as it likes."""
MAX_WHOLE_BYTES = 512 << 20
"""For the formats that can only be read whole: workbooks and MATLAB files."""
ZIP_MARK = b"PK\3\4"

_USUAL_PACKING_RATIO = 10
_PROBED_BLOCKS = 64
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_NO_LOG = re.compile(r"(?i)(^|/)(__MACOSX/|\.|readme|licen[cs]e)|(/|\.(md|pdf|png|jpe?g|html?|ini))$")
_ZIP_ERRORS = (zipfile.BadZipFile, NotImplementedError, lzma.LZMAError, UnicodeError)


class Content:
    """The bytes of `path`, or of the one file in it if it is a zip archive. `member` chooses among several."""

    def __init__(self, path: Path, member: str | None = None) -> None:
        self.path, self.share_read = path, 0.0
        with path.open("rb") as file:
            mark = file.read(len(ZIP_MARK))
        self.member = _zip_member(path, member) if mark == ZIP_MARK else None
        self._gzipped = mark.startswith(b"\x1f\x8b")
        self.packed = self._gzipped or self.member is not None
        self.head = next(self.blocks(), b"")
        if self._gzipped:
            # gzip states no size. Unpacking is far quicker than parsing, so a tight packing meets the limit here.
            for count, _ in enumerate(self.blocks(), 1):
                usual_bytes = _USUAL_PACKING_RATIO * self.share_read * path.stat().st_size
                if count * BLOCK_BYTES < usual_bytes or count > _PROBED_BLOCKS:
                    break

    def blocks(self) -> Iterator[bytes]:
        size, total = max(self.path.stat().st_size, 1), 0
        with self.path.open("rb") as file:
            try:
                stream: IO[bytes] | BufferedIOBase = gzip.GzipFile(fileobj=file) if self._gzipped else file
                if self.member:
                    archive = zipfile.ZipFile(file)
                    stream = archive.open(self.member)  # it ends at the stated size, whatever follows
                while block := stream.read(BLOCK_BYTES):
                    total += len(block)
                    if self._gzipped:
                        _check_unpacked_size(total, file.tell())
                    self.share_read = min(total / self.member.file_size if self.member else file.tell() / size, 1.0)
                    yield block
            except (EOFError, zlib.error, OSError, *_ZIP_ERRORS) as error:
                if not self.packed:
                    raise
                kind = "zip" if self.member else "gzip"
                raise LogError(f"the {kind} data are damaged or cut short ({error})") from error

    def whole(self) -> bytes:
        check_whole_size(self.member.file_size if self.member else 0)
        data = bytearray()
        for block in self.blocks():
            data += block
            check_whole_size(len(data))
        return bytes(data)


def _zip_member(path: Path, wanted: str | None) -> zipfile.ZipInfo | None:
    """The archive's log, or None if the archive is itself a workbook."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.filename: member for member in archive.infolist()}
    except _ZIP_ERRORS as error:
        raise LogError(f"the zip archive or workbook is damaged or cut short ({error})") from error
    if members.keys() & _WORKBOOK_MEMBERS:
        return None
    names = [wanted] if wanted in members else [name for name in members if not _NO_LOG.search(name)]
    if not names:
        raise LogError("the zip archive holds no log")
    if len(names) > 1:
        shown = ", ".join(map(repr, names[:10]))
        raise LogError(f"the zip archive holds {len(names)} files ({shown}); choose one with --sheet")
    member = members[names[0]]
    if member.flag_bits & 1:
        raise LogError("the zip archive is encrypted; unpack it first")
    _check_unpacked_size(member.file_size, min(member.compress_size, path.stat().st_size))
    return member


def _check_unpacked_size(size: int, packed_size: int) -> None:
    if size > min(MAX_UNPACKED_BYTES, MAX_PACKING_RATIO * packed_size + FREELY_UNPACKED_BYTES):
        raise LogError(
            f"unpacks past the limit of {MAX_UNPACKED_BYTES >> 30} GiB or {MAX_PACKING_RATIO} times its size; "
            "if it is a log, unpack it first"
        )


def check_whole_size(size: int) -> None:
    if size > MAX_WHOLE_BYTES:
        raise LogError(f"unpacks past the limit of {MAX_WHOLE_BYTES >> 20} MiB for its format; export it as CSV")
