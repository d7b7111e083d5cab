"""Road networks and their trips, from files in the TNTP format."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchrisk.errors import TorchriskError
from torchrisk.games.text import read_text

_FIELDS = ("init node", "term node", "capacity", "length", "free flow time", "b", "power")
_TOLL = 8  # the place of a link's toll, after its speed limit
_TOTAL = 1e-4  # files round their total, so the trips may miss it by this share


class Network(NamedTuple):
    """An array has a number for each link. Nodes count from 1."""

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    free_flow_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    nodes: int
    first_thru_node: int
    #: What the file's tolls and lengths add to each link's cost, in units of time.
    surcharge: np.ndarray


#: By origin, and then by destination.
Trips = dict[int, dict[int, float]]


class _File:
    def __init__(self, what: str, path: Any) -> None:
        self._lines = read_text(what, path).splitlines()
        self._name, self._line = f"the {what} file {path}", 0
        tags = (re.match(r"\s*<([^>]*)>([^~]*)", line) for line in self._lines)
        self._tags = {" ".join(tag[1].upper().split()): tag[2].strip() for tag in tags if tag}
        if "END OF METADATA" not in self._tags:
            raise self.error("has no <END OF METADATA>: it is cut short, or is not a TNTP file")

    def error(self, words: str) -> TorchriskError:
        where = f", line {self._line}:" if self._line else ""
        return TorchriskError(f"{self._name}{where} {words}")

    def number(self, name: str, text: str) -> float:
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        raise self.error(f"has {text!r:.40} for its {name}, which is not a number")

    def node(self, name: str, text: str, nodes: int) -> int:
        if (value := self.number(name, text)) % 1 or not 1 <= value <= nodes:
            raise self.error(f"its {name} {text} is none of the nodes 1 to {nodes}")
        return int(value)

    def tag(self, name: str, default: float | None = None) -> float:
        if name not in self._tags and default is None:
            raise self.error(f"has no <{name}>")
        return self.number(f"<{name}>", self._tags.get(name, str(default)))

    def rows(self) -> Iterator[str]:
        """Without metadata and comments. Meanwhile, an error names the line."""
        for self._line, line in enumerate(self._lines, 1):  # noqa: B020
            if (row := line.partition("~")[0].strip()) and not row.startswith("<"):
                yield row
        self._line = 0


def read_network(path: Any) -> Network:
    file, links, closed = _File("network", path), list[list[float]](), False
    nodes, count = int(file.tag("NUMBER OF NODES")), int(file.tag("NUMBER OF LINKS"))
    per_toll, per_length = file.tag("TOLL FACTOR", 0), file.tag("DISTANCE FACTOR", 0)
    for row in file.rows():
        cells = row.rstrip(";").split()
        if len(cells) < len(_FIELDS) or (closed and not row.endswith(";")):
            raise file.error(f"is cut short; a link has its {', '.join(_FIELDS)}, and then a ;")
        closed, named = row.endswith(";"), list(zip(_FIELDS, cells, strict=False))
        tail, head = (file.node(*cell, nodes) for cell in named[:2])
        capacity, length, *rest = (file.number(*cell) for cell in named[2:])
        if capacity <= 0:
            raise file.error(f"the link from {tail} to {head} has no capacity ({capacity:g})")
        if min(rest) < 0:
            raise file.error(f"the link from {tail} to {head} has a time, b or power below 0")
        if per_toll and len(cells) <= _TOLL:
            raise file.error("has no toll, though the file has a <TOLL FACTOR>")
        toll = file.number("toll", cells[_TOLL]) if per_toll else 0.0
        links.append([tail, head, capacity, *rest, per_toll * toll + per_length * length])
    if len(links) != count or not links:
        cause = ", so it is cut short" if len(links) < count else ""
        raise file.error(f"has {len(links)} links and says that it has {count}{cause}")
    ends, values, surcharge = np.split(np.array(links).T, [2, -1])
    first_thru_node = int(file.tag("FIRST THRU NODE", 1))
    return Network(*ends.astype(int), *values, nodes, first_thru_node, *surcharge)  # type: ignore[call-arg]


def read_trips(path: Any, nodes: int) -> Trips:
    file, trips, origin = _File("trips", path), Trips(), None
    for row in file.rows():
        if found := re.match(r"origin\s*(\S+)", row, re.IGNORECASE):
            origin, row = file.node("origin", found[1], nodes), row[found.end() :]
            trips.setdefault(origin, {})
        *entries, rest = row.split(";")
        if origin is None or rest.strip() or any(entry.count(":") != 1 for entry in entries):
            raise file.error(
                "is cut short, or is not `Origin 1` and then `2 : 100.0;` for each trip"
            )
        for node, flow in (entry.split(":") for entry in entries):
            destination = file.node("destination", node.strip(), nodes)
            if destination in trips[origin]:
                raise file.error(f"the trips from {origin} to {destination} are given twice")
            trips[origin][destination] = file.number("trips", flow.strip())
            if trips[origin][destination] < 0:
                raise file.error(f"the trips from {origin} to {destination} are fewer than 0")
    total = sum(sum(row.values()) for row in trips.values())
    if abs(total - (stated := file.tag("TOTAL OD FLOW", total))) > _TOTAL * stated:
        cause = "it is cut short" if total < stated else "correct its <TOTAL OD FLOW>"
        raise file.error(f"has {total:,.10g} trips and says that it has {stated:,.10g}: {cause}")
    return trips
