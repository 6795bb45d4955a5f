"""TensorBoard logs. The library writes them on a thread, where a full disk would end in a traceback."""

import time
from numbers import Real
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import KVWriter
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from aoi_env.base.files import writing


class TensorBoardWriter(KVWriter):
    def __init__(self, folder: Path) -> None:
        self._path = folder / f"events.out.tfevents.{time.time_ns()}"
        self._append(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def _append(self, event: Any) -> None:
        with writing(self._path):
            self._path.parent.mkdir(exist_ok=True)
            with self._path.open("ab") as file:  # TensorBoard follows a growing file, and passes over a cut record.
                RecordWriter(file).write(event.SerializeToString())

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        event = Event(wall_time=time.time(), step=step)
        for key, value in key_values.items():
            if isinstance(value, Real) and "tensorboard" not in (key_excluded.get(key) or ()):
                event.summary.value.add(tag=key, simple_value=float(value))
        self._append(event)
