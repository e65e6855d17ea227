"""A model as a folder: `manifest.json` and one `.npz` file of plain arrays for each part. Loading runs no code."""

import hashlib
import io
import math
import os
import re
import shutil
import tempfile
import uuid
import zipfile
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from estimators.errors import ModelError
from estimators.model import Envelope, Model, Part

FORMAT = "cellgauge-model"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
LARGEST_PART_BYTES = 1 << 30  # far above any fitted part; refuses an archive that would fill the memory
_MIB = 1 << 20
_DRAFT_DIGITS = 8

_PART_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")


class _Header(msgspec.Struct):
    format: str
    format_version: int


class _Entry(msgspec.Struct):
    settings: dict[str, Any]
    sha256: str


class _Manifest(_Header):
    capacity_ah: float
    envelope: dict[str, float]
    parts: dict[str, _Entry]


def check_destination(folder: str | os.PathLike[str]) -> None:
    """Refuse a place where saving would destroy anything but an earlier model."""
    folder = Path(folder)
    if not folder.exists():
        return
    if not folder.is_dir():
        raise ModelError(f"{folder} is a file; a model needs a folder of its own")
    try:
        parts = msgspec.json.decode((folder / MANIFEST).read_bytes(), type=_Manifest).parts
        own = {MANIFEST, *(f"{name}.npz" for name in parts)}
    except (OSError, msgspec.DecodeError):
        own = set()
    if others := sorted(path.name for path in folder.iterdir() if path.name not in own):
        raise ModelError(f"{folder} holds {others[0]!r}, which is no part of a readable model; choose another folder")


def save_model(model: Model, folder: str | os.PathLike[str]) -> None:
    """Write the model beside `folder`, then rename it into place, so that no reader sees half of it.

    Args:
        model: The model to keep.
        folder: Where to; it is created with its parents, and an earlier model there is replaced.

    Raises:
        ModelError: `folder` is a file or holds anything but a model, or a part's name cannot be a file's.
        OSError: Writing failed. An earlier model is left whole.
    """
    check_destination(folder)
    folder = Path(folder).resolve()
    draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:_DRAFT_DIGITS]}.new")
    retired = draft.with_suffix(".old")
    draft.mkdir(parents=True)
    try:
        entries = {}
        for name, part in model.parts.items():
            buffer = io.BytesIO()
            np.savez_compressed(buffer, allow_pickle=False, **part.arrays)
            _write(_part_file(draft, name), buffer.getvalue())
            entries[name] = _Entry(dict(part.settings), hashlib.sha256(buffer.getvalue()).hexdigest())
        manifest = _Manifest(FORMAT, FORMAT_VERSION, model.capacity_ah, model.envelope._asdict(), entries)
        text = msgspec.json.encode(manifest, enc_hook=lambda value: value.tolist())
        _write(draft / MANIFEST, msgspec.json.format(text) + b"\n")
        if folder.exists():
            folder.rename(retired)
        draft.rename(folder)
    finally:
        if retired.exists() and not folder.exists():
            retired.rename(folder)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(retired, ignore_errors=True)


def load_model(folder: str | os.PathLike[str]) -> Model:
    """Read a model folder, without running any code from it.

    Args:
        folder: One that `save_model` or `cellgauge fit` wrote.

    Returns:
        The model, with the fingerprint that it was saved with.

    Raises:
        ModelError: Something is missing, altered or of a newer format. The message names it.
    """
    folder = Path(folder)
    path = folder / MANIFEST
    if not path.is_file():
        cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise ModelError(f"{folder} is not a model: {cause}. `cellgauge fit` makes one")
    try:
        text = path.read_bytes()
        header = msgspec.json.decode(text, type=_Header)
        if header.format != FORMAT or header.format_version < 1:
            raise ModelError(f"{path} is not the manifest of a cellgauge model")
        if header.format_version > FORMAT_VERSION:
            raise ModelError(
                f"{folder} has model format version {header.format_version}, and this cellgauge reads up to "
                f"version {FORMAT_VERSION}; upgrade cellgauge"
            )
        manifest = msgspec.json.decode(text, type=_Manifest)
        envelope = Envelope(**manifest.envelope)
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise ModelError(f"{path} is damaged: {error}") from error
    if not (0 < manifest.capacity_ah < math.inf and 0 < envelope.min_voltage_v <= envelope.max_voltage_v):
        raise ModelError(f"{path} is damaged: its capacity and voltages must be positive, the lowest voltage first")
    parts = {
        name: Part(entry.settings, _read_arrays(_part_file(folder, name), entry.sha256))
        for name, entry in manifest.parts.items()
    }
    return Model(manifest.capacity_ah, envelope, parts)


def model_bytes(model: Model) -> bytes:
    """The model's folder as a zip archive."""
    with tempfile.TemporaryDirectory() as parent, zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        save_model(model, folder := Path(parent) / "model")
        for path in sorted(folder.iterdir()):
            archive.writestr(zipfile.ZipInfo(path.name), path.read_bytes())
    return data.getvalue()


def model_from_bytes(data: bytes) -> Model:
    """The reverse. Raises `ModelError`."""
    try:
        with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > len(data):
                raise zipfile.BadZipFile("it is compressed")
            archive.extractall(folder)
            return load_model(folder)
    except (zipfile.BadZipFile, OSError, ValueError, RuntimeError) as error:
        raise ModelError(f"a stored model cannot be unpacked: {error}") from error


def _part_file(folder: Path, name: str) -> Path:
    if not _PART_NAME.fullmatch(name):
        raise ModelError(f"{folder}: {name!r} cannot name a part of a model")
    return folder / f"{name}.npz"


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _read_arrays(path: Path, sha256: str) -> dict[str, NDArray[Any]]:
    try:
        content = path.read_bytes()
        if hashlib.sha256(content).hexdigest() != sha256:
            raise ValueError("its checksum is not the one in the manifest")
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_PART_BYTES:
                raise ValueError(f"it unpacks to more than {LARGEST_PART_BYTES // _MIB} MiB")
            arrays = {
                member.removesuffix(".npy"): np.lib.format.read_array(archive.open(member), allow_pickle=False)
                for member in archive.namelist()
            }
        if any(values.dtype.kind not in "biuf" for values in arrays.values()):
            raise ValueError("it holds something other than numbers")
    except Exception as error:  # zipfile, zlib and numpy each have their own ways to fail on a broken file
        raise ModelError(f"{path} is damaged: {getattr(error, 'strerror', None) or error}") from error
    return arrays
