"""TensorBoard's event files, written directly.

`SummaryWriter` writes from a thread, where a full disk hangs it, and it rewrites users' tags.
"""

import io
import struct
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

from torchrisk.runs.storage import write, writing

_NAME = "events.out.tfevents.{}.torchrisk"
#: TensorBoard sorts its cards by their tags, so those in this group come first.
FIRST = "0_convergence"


def scalar(tag: str, value: float, description: str = "") -> Any:
    result = Summary.Value(tag=tag, simple_value=value)
    if description:
        result.metadata.summary_description = description
        result.metadata.plugin_data.plugin_name = "scalars"
    return result


def histogram(tag: str, values: np.ndarray) -> Any:
    values = values[np.isfinite(values)].astype(np.float64)
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    margin = max(1e-9 * abs(low), 1e-30)
    counts, edges = np.histogram(values, 40, (low - margin, high + margin))
    totals = {"num": len(values), "sum": values.sum(), "sum_squares": (values**2).sum()}
    buckets = {"bucket_limit": edges[1:].tolist(), "bucket": counts.tolist()}
    return Summary.Value(tag=tag, histo={"min": low, "max": high} | totals | buckets)


def blob(tag: str, plugin: str, content: bytes) -> Any:
    """One string for a plugin: Markdown for "text", or a layout for "custom_scalars"."""
    about = {"plugin_data": {"plugin_name": plugin}}
    return Summary.Value(tag=tag, metadata=about, tensor={"dtype": 7, "string_val": [content]})


def picture(tag: str, png: bytes) -> Any:
    width, height = struct.unpack(">II", png[16:24])
    image = {"width": width, "height": height, "colorspace": 4, "encoded_image_string": png}
    return Summary.Value(tag=tag, image=image)


def _hparams(tag: str, **content: Any) -> Any:
    data = plugin_data_pb2.HParamsPluginData(version=metadata.PLUGIN_DATA_VERSION, **content)
    about = {"plugin_data": {"plugin_name": "hparams", "content": data.SerializeToString()}}
    return Summary.Value(tag=tag, metadata=about, tensor={"dtype": 1})


def grid_point(settings: Mapping[str, float | str], name: str) -> Any:
    """One row of the HParams page."""
    info = plugin_data_pb2.SessionStartInfo(group_name=name, start_time_secs=time.time())
    for key, value in settings.items():
        if isinstance(value, str):
            info.hparams[key].string_value = value
        else:
            info.hparams[key].number_value = value
    return _hparams(metadata.SESSION_START_INFO_TAG, session_start_info=info)


def grid_point_end(succeeded: bool) -> Any:
    status = api_pb2.STATUS_SUCCESS if succeeded else api_pb2.STATUS_FAILURE
    return _hparams(metadata.SESSION_END_INFO_TAG, session_end_info={"status": status})


def event(step: int, values: Iterable[Any]) -> Any:
    return Event(wall_time=time.time(), step=step, summary=Summary(value=values))


def _encode(events: Iterable[Any]) -> bytes:
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for item in events:
        writer.write(item.SerializeToString())
    return buffer.getvalue()


def read_events(folder: Path) -> Iterator[Any]:
    """The whole events that we wrote in a folder; a kill may have cut the last one short."""
    for path in sorted(folder.glob(_NAME.format("*"))):
        content, at = path.read_bytes(), 0
        while at + 12 <= len(content):
            end = at + 12 + struct.unpack_from("<Q", content, at)[0]
            try:
                if end + 4 <= len(content):
                    yield Event.FromString(content[at + 12 : end])
            except Exception:  # these are only for display, and are written again
                break
            at = end + 4


class EventFile:
    """A folder's one event file. It begins with `first`, and empties any that we wrote before."""

    def __init__(self, folder: Path, first: Sequence[Any]) -> None:
        old = list(folder.glob(_NAME.format("*")))
        self._path = folder / _NAME.format(time.time_ns())
        now = time.time()
        header = [Event(wall_time=now, file_version="brain.Event:2")]
        # This tells a TensorBoard that is open to forget what it read from the old file.
        header += [Event(wall_time=now, session_log=SessionLog(status=SessionLog.START))]
        write(self._path, _encode([*header, *first]))
        # Emptied and not deleted: TensorBoard's Python loader stops at a file that has gone.
        for path in old:
            write(path, b"")

    def add(self, events: Sequence[Any]) -> None:
        if events:
            with writing(self._path), self._path.open("ab") as file:
                file.write(_encode(events))
