"""The observer that shows a run in TensorBoard, at a bounded size."""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from torch import Tensor

from torchrisk.display.labels import (
    Descriptions,
    entry_tags,
    for_markdown,
    network_weights,
    risk_title,
    spread,
)
from torchrisk.display.populations import LEVELS, quantiles
from torchrisk.display.rules import ShownRules, signal_texts
from torchrisk.domains.layout import Layout
from torchrisk.learning.asynchrony import SYNCHRONOUS
from torchrisk.learning.decisions import PRICE_CURVES, curve_points, movement
from torchrisk.learning.loop import Loop, Observer
from torchrisk.learning.registry import in_words
from torchrisk.learning.run import AGENT_CURVES, ERROR_CURVES, OWN_CURVES, Run
from torchrisk.runs import events
from torchrisk.terminal import counted

_AGENTS, _ENTRIES, _LIMITS = 12, 64, 24  # the most that get curves of their own
_POINTS, _VALUES = 1024, 60_000  # the most on one curve, and on all together
_HISTOGRAMS, _POOLED = 16, 64  # in a run; and the trials and the members that one is taken over
_MOVEMENT = f"{events.FIRST}/movement"
_CONVERGES = (
    "The range that the decisions and prices covered in the later half of the episodes so far, "
    "over their whole range. It falls to 0 as the run converges, and stays high if it circles or "
    "drifts."
)
_MEANINGS = {
    "action": "The learner's answer for this action",
    "rule": "What this decision rule decides at this signal",
    "var": "The agent's estimate of the cost at which its worst cases begin",
    "cvar": "The agent's estimate of its risk, which it is minimising",
    "risk": "The agent's estimate of its risk under this measure, which it is minimising",
    "grad_norm": "The length of the agent's gradient; on a bound or a kink it need not vanish",
    "multiplier": "The price of this shared constraint",
    "price": "The price of this equality",
    "violation/constraint": "By how much the answer exceeds this shared constraint",
    "violation/equality": "By how much the answer misses this equality",
    "own_multiplier": "The multiplier of this limit of the agent's own",
    "violation/own": "By how much the agent's recent actions exceed this limit of its own",
    "metric": "One of your metrics, at the learner's answer",
    "error/distance": "The distance from the equilibrium",
    "error/time_averaged": "The squared distance, averaged over the episodes so far",
}
#: The kinds of curves that get a band of one standard deviation.
_BANDED = ("action", "rule", "cvar", *PRICE_CURVES, "error/distance", "metric")


class _Quantile(NamedTuple):
    columns: range
    level: int  # its place among the `LEVELS`


class _Curve(NamedTuple):
    tag: str
    kind: str  # its key in `_MEANINGS`
    key: str  # in the trace
    column: int | _Quantile | None  # in the last dimension there


def _own_limits(
    agents: Descriptions, labels: Sequence[Sequence[str]]
) -> Iterator[tuple[Mapping[str, Any], str, int, int]]:
    """For each: its agent, its tag, its column in the trace, and that agent's number of limits."""
    first = 0
    for agent, some in zip(agents, labels, strict=True):
        yield from ((agent, f"{agent['name']}/{k}", first + k, len(some)) for k in range(len(some)))
        first += len(some) * agent.get("members", 1)


class Board(Observer):
    """On a resumed run it writes the events again from the checkpoint, so no step is doubled."""

    def __init__(
        self, folder: Path, loop: Loop, agents: Descriptions, settings: dict[str, Any]
    ) -> None:
        self._agents, self._shown = agents, agents[:_AGENTS]
        self._curves: list[_Curve] = []
        self._add_agents(loop.engine.layout)
        self._cuts_limits = False
        self._add_limits(loop)
        self._add_rules(loop.rules.described)
        for k, tag in enumerate(loop.metrics.tags if loop.metrics else ()):
            self._curves.append(_Curve(tag, "metric", "metric", k))
        for key in ERROR_CURVES if loop.equilibrium is not None else ():
            self._curves.append(_Curve(f"error/{key}", f"error/{key}", key, None))
        actions = (curve.column for curve in self._curves if curve.kind == "action")
        self._entries = len({getattr(column, "columns", column) for column in actions})
        points = min(_POINTS, _VALUES // (3 * len(self._curves)))
        self._stride = loop.recording.stride
        while loop.episodes > points * self._stride:
            self._stride *= 2
        self.every = math.ceil(loop.episodes / _HISTOGRAMS)
        #: The last episode that has its scalars, and whether their descriptions have been written.
        self._logged, self._has_descriptions = 0, False
        #: The lengths of the record at which the movement is still to be logged.
        self._due = curve_points(math.ceil(loop.episodes / loop.recording.stride))
        about = events.blob("about", "text", self._about(loop, settings).encode(errors="replace"))
        kept = {
            item.step: item
            for item in events.read_events(folder)
            if item.step <= loop.episode and any(v.HasField("histo") for v in item.summary.value)
        }
        past = sorted([*self._scalars(loop), *kept.values()], key=lambda item: item.step)
        self._file = events.EventFile(folder, [events.event(0, [about, self._layout(loop)]), *past])

    def _add_agents(self, layout: Layout) -> None:
        for k, agent in enumerate(self._shown):
            each = len(LEVELS) if "members" in agent else 1
            tags = enumerate(entry_tags(agent), layout.starts[k])
            plain = itertools.compress(tags, (not flag for flag in network_weights(agent)))
            for column, tag in itertools.islice(plain, _ENTRIES // len(self._shown) // each):
                self._add(agent, "action", tag, column, layout.sizes[k])
            for kind in AGENT_CURVES:
                self._add(agent, kind, agent["name"], layout.firsts[k], 1)
            if risk_title([agent]) != "CVaR":
                tag = f"{agent['name']}/{agent['risk']}"
                self._add(agent, "risk", tag, layout.firsts[k], 1, key="cvar")

    def _add_limits(self, loop: Loop) -> None:
        for kind, count in loop.prices.curves.items() if loop.prices else ():
            self._curves += [
                _Curve(f"{kind}/{k}", kind, kind, k) for k in range(min(count, _LIMITS))
            ]
            self._cuts_limits |= count > _LIMITS
        if (own := loop.own_multipliers) is not None:
            shown = list(itertools.islice(_own_limits(self._agents, own.limits.labels), _LIMITS))
            for kind, (agent, tag, column, step) in itertools.product(OWN_CURVES, shown):
                self._add(agent, kind, tag, column, step)
            self._cuts_limits |= len(own) > _LIMITS

    def _add_rules(self, rules: ShownRules) -> None:
        """Those with one signal and one output, each at a few signals."""
        first = 0
        for rule in rules[:_AGENTS]:
            if rule["size"] == len(rule["signal"] or ()):
                for place, text in signal_texts(rule["signal"]).items():
                    tag = f"rule/{rule['name']}/at {text}"
                    self._curves.append(_Curve(tag, "rule", "output", first + place))
            first += rule["size"]

    def _add(
        self, agent: Mapping[str, Any], kind: str, tag: str, column: int, step: int, key: str = ""
    ) -> None:
        """One curve; or for a population, whose members are `step` apart, one for each quantile."""
        if "members" not in agent:
            self._curves.append(_Curve(f"{kind}/{tag}", kind, key or kind, column))
            return
        columns = range(column, column + step * agent["members"], step)
        for k, level in enumerate(LEVELS):
            quantile = _Quantile(columns, k)
            self._curves.append(_Curve(f"{kind}/{tag}/{level}", kind, key or kind, quantile))

    def _about(self, loop: Loop, settings: dict[str, Any]) -> str:
        late = (
            f", {key}={settings[key]}"
            for key, usual in SYNCHRONOUS.items()
            if settings[key] != usual
        )
        learner = for_markdown(in_words(settings) + "".join(late))
        rows = [f"| {for_markdown(a['name'])} | {for_markdown(a['risk'])} |" for a in self._shown]
        kinds = {curve.kind for curve in self._curves}
        meanings = [f"- `{kind}`: {text}." for kind, text in _MEANINGS.items() if kind in kinds]
        cut = f", and {_LIMITS} limits of each kind" if self._cuts_limits else ""
        layout, trials = loop.engine.layout, counted(loop.trials, "trial")
        if layout.has_populations:
            meanings.append("- A population's tags end in a quantile over its members.")
        who = "agents and populations" if layout.has_populations else "agents"
        entries = sum(s.size for s in layout.structures)  # a population's members share a curve
        return "\n".join(
            [
                f"**{loop.episodes:,} episodes, {trials}, seed {settings['seed']}**, "
                f"with the learner {learner}.\n",
                "| agent | the risk that it minimises |\n| --- | --- |",
                *rows,
                "\nA step is an episode, and each curve is the mean over the trials. The **Custom "
                "Scalars** page adds a band of one standard deviation, and the equilibrium.\n",
                f"- `{_MOVEMENT}`: {_CONVERGES}",
                *meanings,
                "- `costs`: the sample of costs that the agent weighed in that episode.",
                f"\nShown: {len(self._shown)} of {len(self._agents):,} {who}, {self._entries} of "
                f"{entries:,} entries of actions{cut}. `load_run` gives them all.",
            ]
        )

    def _layout(self, loop: Loop) -> Any:
        categories = []
        for kind in _BANDED:
            charts = []
            for tag in (curve.tag for curve in self._curves if curve.kind == kind):
                band = [
                    f"band/{side}/{tag}" if loop.trials > 1 else tag for side in ("low", "high")
                ]
                series = [{"value": tag, "lower": band[0], "upper": band[1]}]
                if kind == "action" and loop.equilibrium is not None:
                    series.append(dict.fromkeys(series[0], f"reference/{tag}"))
                chart: dict[str, Any] = {"margin": {"series": series}}
                if loop.trials == 1:
                    chart = {"multiline": {"tag": [f"^{re.escape(s['value'])}$" for s in series]}}
                charts.append({"title": tag} | chart)
            categories += [{"title": _MEANINGS[kind], "chart": charts}] if charts else []
        content = layout_pb2.Layout(category=categories).SerializeToString()
        return events.blob(metadata.CONFIG_SUMMARY_TAG, metadata.PLUGIN_NAME, content)

    def _scalars(self, loop: Loop, last: bool = False) -> list[Any]:
        """Events for the recorded episodes that have none yet."""
        return sorted([*self._movement(loop), *self._means(loop, last)], key=lambda e: e.step)

    def _movement(self, loop: Loop) -> list[Any]:
        steps, is_whole = loop.recording.steps, loop.episode == loop.episodes
        kept = len(steps) if is_whole else loop.episode // loop.recording.stride
        counts, self._due = [k for k in self._due if k <= kept], [k for k in self._due if k > kept]
        if not counts:
            return []
        values = movement(loop.record(), loop.engine.layout, counts).mean(0).tolist()
        return [
            events.event(steps[count - 1], [events.scalar(_MOVEMENT, value, _CONVERGES)])
            for count, value in zip(counts, values, strict=True)
        ]

    def _means(self, loop: Loop, last: bool) -> list[Any]:
        steps = loop.recording.steps
        fresh = itertools.takewhile(lambda k: steps[k] > self._logged, reversed(range(len(steps))))
        ends = (loop.episodes, loop.episode if last else 0)
        places = sorted(k for k in fresh if steps[k] % self._stride == 0 or steps[k] in ends)
        if not places:
            return []
        trace, series, meanings = loop.recording.trace(), dict[str, Tensor](), {}

        @functools.cache
        def over_members(values: Tensor, columns: range) -> Tensor:
            return quantiles(
                values[..., columns.start : columns.stop : columns.step][:, places], -1
            )

        reference = trace.get("equilibrium")  # the trace has one that moves
        if reference is None and loop.equilibrium is not None:
            reference = loop.equilibrium.expand(1, len(steps), -1)

        def read(values: Tensor, column: Any) -> Tensor:
            if isinstance(column, _Quantile):
                return over_members(values, column.columns)[column.level].to(values)
            return (values if column is None else values[..., column])[:, places]

        for tag, kind, key, column in self._curves:
            values = read(trace[key], column)
            series[tag], meanings[tag] = values.mean(0), f"{_MEANINGS[kind]}; mean over trials."
            if kind in _BANDED and loop.trials > 1:
                series[f"band/low/{tag}"] = series[tag] - spread(values)
                series[f"band/high/{tag}"] = series[tag] + spread(values)
            if kind == "action" and reference is not None:
                series[f"reference/{tag}"] = read(reference, column)[0]
        result = []
        for k, row in zip(places, torch.stack(list(series.values()), 1).tolist(), strict=True):
            texts = {} if self._has_descriptions else meanings
            pairs = zip(series, row, strict=True)
            result.append(
                events.event(steps[k], [events.scalar(t, v, texts.get(t, "")) for t, v in pairs])
            )
            self._logged, self._has_descriptions = steps[k], True
        return result

    def _histograms(self, loop: Loop) -> Any:
        values, layout = [], loop.engine.layout
        for costs in loop.costs:
            for a, i in enumerate(costs.members[:_AGENTS]):
                if (k := layout.position_of(i)) < _AGENTS and i == layout.firsts[k]:
                    mine = costs.values[:_POOLED, a : a + min(layout.counts[k], _POOLED)]
                    sample = mine.flatten().cpu().numpy()
                    values.append(events.histogram(f"costs/{layout.names[k]}", sample))
        if self._entries < layout.size or layout.has_populations:
            actions = loop.recording.trace()["action"][:, -1].mean(0)
            values.append(events.histogram("all_actions", actions.cpu().numpy()))
        return events.event(loop.episode, values)

    def update(self, loop: Loop) -> None:
        assert self.every is not None
        due = loop.episode % self.every == 0 or loop.episode == loop.episodes
        self._file.add(self._scalars(loop) + ([self._histograms(loop)] if due else []))

    def close(self, loop: Loop) -> None:
        if loop.is_whole():
            self._file.add(self._scalars(loop, last=True))

    def show(self, run: Run, cards: Mapping[str, bytes]) -> None:
        """Add what is known only at the end: the verdict, the pictures and the gaps."""
        values = [
            events.blob("verdict", "text", for_markdown(run.message).encode(errors="replace")),
            events.scalar(
                "verdict/settled", run.settled, "1 if the run has settled, and 0 if not."
            ),
            *(events.picture(f"about/{name}", card) for name, card in cards.items()),
        ]
        if run.gap is not None:
            for agent in self._shown:
                tag, gap = f"gap/{agent['name']}", run.gap[agent["name"]]
                if "members" in agent:
                    levels = zip(LEVELS, quantiles(gap, 0).tolist(), strict=True)
                    values += [events.scalar(f"{tag}/{level}", value) for level, value in levels]
                else:
                    values.append(events.scalar(tag, gap))
        self._file.add([events.event(int(run.steps[-1]), values)])
