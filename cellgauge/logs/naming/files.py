"""What a log is called, by its file."""

import re
from pathlib import Path

_EXTENSIONS = re.compile(
    r"(\.(bdf|csv|tsv|txt|dat|mpt|xls[xmb]?|ods|parquet|pq|(nd)?jsonl?|mat|gz|zip))+$", re.IGNORECASE
)


def has_log_extension(path: Path) -> bool:
    """Whether the file's name ends as those of logs do."""
    return bool(_EXTENSIONS.search(path.name)) or path.suffix.lower() == ".log"


def log_name(path: Path) -> str:
    """The file's name without its extensions. Other dots stay, as in `cell_0.5C.bdf.csv.gz`."""
    name = _EXTENSIONS.sub("", path.name)
    return (path.stem if name == path.name else name) or path.name
