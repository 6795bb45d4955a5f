"""A policy file is a NumPy archive of a JSON header and any arrays. It holds no pickle."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env import InputError
from aoi_env.base.arrays import Array
from aoi_env.base.files import atomic, check_file, check_version

FORMAT_VERSION = 5
MAX_BYTES = 512 << 20


def damaged(path: Path, reason: object) -> InputError:
    return InputError(f"{path}: this is not a whole policy file ({reason}); copy it again, or train it again.")


def write_policy_file(path: Path, header: str, arrays: dict[str, Any]) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=np.frombuffer(header.encode(), dtype=np.uint8), **arrays)


def read_policy_file(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    check_file(path, MAX_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MiB")
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = dict(json.loads(arrays.pop("header").tobytes()))
    except Exception as error:  # Damage shows as any of a dozen errors, from zipfile, zlib, tokenize and numpy.
        raise damaged(path, f"it is cut off or damaged: {error}") from None
    check_version(header.get("format_version"), FORMAT_VERSION, path)
    return header, arrays
