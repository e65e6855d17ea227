"""The names of a report's files. An id may be any text, and must neither leave the folder nor meet another's name."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

INDEX = "index"
_RESERVED = re.compile(rf"{INDEX}|(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)  # the others by Windows
_MOST_BYTES, _KEPT_LENGTH, _HASH_DIGITS = 200, 40, 12


def file_names(ids: Iterable[str]) -> dict[str, str]:
    """By id: the id itself where any file system takes it, and else what is left of it, with a hash."""
    folded = {each: unicodedata.normalize("NFKC", each).casefold() for each in ids}
    counts = Counter(folded.values())
    return {each: each if counts[key] == 1 and _is_plain(each) else _hashed(each) for each, key in folded.items()}


def _is_plain(cell_id: str) -> bool:
    is_safe = re.fullmatch(r"\w([\w .+-]*[\w+-])?", cell_id) and len(cell_id.encode()) <= _MOST_BYTES
    return bool(is_safe) and not _RESERVED.fullmatch(cell_id)


def _hashed(cell_id: str) -> str:
    """With a tilde, which no plain name has."""
    kept = re.sub(r"\W", "_", cell_id)[:_KEPT_LENGTH]
    return f"{kept}~{hashlib.sha256(cell_id.encode()).hexdigest()[:_HASH_DIGITS]}"
