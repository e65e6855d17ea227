"""A text file's lines, in any encoding."""

import codecs
import io
import re
from collections.abc import Iterator

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.packing import Content
from cellgauge.logs.options import ReadOptions

MAX_LINE_CHARACTERS = 131_072
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


def encodings(head: bytes, options: ReadOptions) -> Iterator[str]:
    """Encodings to try, until one of them reveals a header."""
    start = head[:4096]
    if options.encoding:
        try:
            b"text".decode(options.encoding, "replace")
        except LookupError as error:
            raise LogError(f"--encoding {options.encoding} is not a known text encoding") from error
        yield options.encoding
    elif marked := [name for mark, name in _MARKS.items() if head.startswith(mark)]:
        yield marked[0]
    elif start.count(0) > len(start) / 3:
        yield "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    else:
        text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
        strays = 0 if text.isascii() else len(re.findall("[\udc80-\udcff]", text))
        mostly_utf8 = not strays or len(re.findall("[^\0-\x7f]", text)) > 2 * strays
        yield "utf-8" if mostly_utf8 else "cp1252"
        if strays:
            from charset_normalizer import from_bytes

            yield "gb18030"
            if guess := from_bytes(head[:65_536]).best():
                yield guess.encoding


def _as_latin(error: UnicodeError) -> tuple[str, int]:
    """Bytes that the encoding lacks stay distinct, so that two cell ids never merge."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("cellgauge-latin", _as_latin)


def line_blocks(content: Content, encoding: str) -> Iterator[tuple[int, str]]:
    """Whole lines, many at a time, with the number of the first. Only the file's last may lack its line end."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("cellgauge-latin"), translate=True)
    number, rest = 1, ""
    for block in content.blocks():
        text, position = rest + decoder.decode(block).replace("\ufeff", ""), 0
        while len(text) - position > MAX_LINE_CHARACTERS:
            end = text.rfind("\n", position, position + MAX_LINE_CHARACTERS + 1)
            if end < 0:
                row = number + text.count("\n", 0, position)
                raise LogError(f"the line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters", row)
            position = end + 1
        end = text.rfind("\n") + 1
        if text.count('"', 0, end) % 2:  # keep a quoted field's lines together
            opening = text.rfind("\n", 0, text.rfind('"', 0, end)) + 1
            end = opening if end - opening < MAX_LINE_CHARACTERS else end
        text, rest = text[:end], text[end:]
        if text:
            yield number, text
            number += text.count("\n")
    if rest := (rest + decoder.decode(b"", final=True)).rstrip("\x1a\0"):
        yield number, rest


def note_cut(notes: dict[str, str], number: int) -> None:
    """Note that the last line, which has this number, was left out."""
    notes["cut short"] = f"row {number}: the last line is cut short, and was left out"
