"""A file's bytes, unpacked if they are gzipped, within the size limits."""

import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path

from cellgauge.logs.errors import LogError

BLOCK_BYTES = 2 << 20
MAX_UNPACKED_BYTES = 32 << 30
MAX_PACKING_RATIO = 250
MAX_WHOLE_BYTES = 512 << 20
"""For the formats that can only be read whole: workbooks and MATLAB files."""


class Content:
    def __init__(self, path: Path) -> None:
        self.path, self.share_read = path, 0.0
        with path.open("rb") as file:
            self.gzipped = file.read(2) == b"\x1f\x8b"
        self.head = next(self.blocks(), b"")
        if self.gzipped:
            # Unpacking is far quicker than parsing, so what is packed very tightly meets the limit here.
            for count, _ in enumerate(self.blocks(), 1):
                if count * BLOCK_BYTES < 10 * self.share_read * path.stat().st_size or count > 64:
                    break

    def blocks(self) -> Iterator[bytes]:
        size, total = max(self.path.stat().st_size, 1), 0
        with self.path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if self.gzipped else file
            try:
                while block := stream.read(BLOCK_BYTES):
                    total += len(block)
                    if self.gzipped and total > min(MAX_UNPACKED_BYTES, MAX_PACKING_RATIO * file.tell() + (16 << 20)):
                        raise LogError(
                            f"unpacks past the limit of {MAX_UNPACKED_BYTES >> 30} GiB or {MAX_PACKING_RATIO} times "
                            "its size; if it is a log, unpack it first"
                        )
                    self.share_read = min(file.tell() / size, 1.0)
                    yield block
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise LogError(f"the gzip data are damaged or cut short ({error})") from error

    def whole(self) -> bytes:
        data = bytearray()
        for block in self.blocks():
            data += block
            check_whole_size(len(data))
        return bytes(data)


def check_whole_size(size: int) -> None:
    if size > MAX_WHOLE_BYTES:
        raise LogError(f"unpacks past the limit of {MAX_WHOLE_BYTES >> 20} MiB for its format; export it as CSV")
