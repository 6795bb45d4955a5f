"""NumPy's .npy files of numbers. Nothing is ever unpickled."""

from itertools import chain
from pathlib import Path

import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.traces.recording import MAX_SAMPLES, Options, Recording
from aoi_env.traces.tables.cells import cell_text
from aoi_env.traces.tables.columns import LEAST_EPOCH
from aoi_env.traces.tables.table import read_table, with_marked_loss

_MAX_COLUMNS = 64  # A wider array has its probes along the rows, or is no table.


def read_array(path: Path, options: Options) -> Recording:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # Damage shows as any of several errors, from numpy, ast and tokenize.
        raise InputError(f"this .npy file is damaged, or holds Python objects ({error}); save plain numbers.") from None
    array = np.atleast_1d(array.squeeze())
    if array.dtype.kind not in "iuf" and not array.dtype.names:
        raise InputError(f"this .npy file holds {array.dtype}; it must hold numbers.")
    most_axes = 1 if array.dtype.names else 2
    if array.ndim > most_axes or array.size > MAX_SAMPLES or min(array.shape[1:] or [0]) > _MAX_COLUMNS:
        raise InputError(f"this .npy file has shape {array.shape}; save a row for each probe, {MAX_SAMPLES:,} at most.")
    # A float32 holds 3.3 as 3.2999999523, which would hide the step to which it was rounded.
    values = array.astype(str).astype(float) if array.dtype.kind == "f" and array.itemsize < 8 else array
    if array.ndim == 1 and not array.dtype.names:
        are_timestamps = len(array) and values.min() > LEAST_EPOCH and (np.diff(values) >= 0).all()
        if not are_timestamps:
            return with_marked_loss(np.array(values, dtype=float))
    table = values if array.dtype.names else values.reshape(len(array), -1)
    rows = ([cell_text(cell) for cell in row] for row in table.tolist())
    return read_table(chain([list(array.dtype.names or ())], rows), options, ",")
