"""The observer that shows a run in TensorBoard, at a bounded size."""

import functools
import itertools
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
from torchrisk.display.rules import signal_texts
from torchrisk.learning.asynchrony import SYNCHRONOUS
from torchrisk.learning.decisions import curve_points, movement
from torchrisk.learning.loop import Loop, Observer
from torchrisk.learning.registry import in_words
from torchrisk.learning.run import AGENT_CURVES, ERROR_CURVES, OWN_CURVES, Run
from torchrisk.runs import events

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
_BANDED = (
    "action",
    "rule",
    "cvar",
    "multiplier",
    "price",
    "own_multiplier",
    "error/distance",
    "metric",
)


class _Quantile(NamedTuple):
    columns: range
    level: int  # its place among the `LEVELS`


#: A tag, its kind, the key in the trace, and the column there.
_Curve = tuple[str, str, str, int | _Quantile | None]


def _own_limits(agents: Descriptions, labels: Sequence[Sequence[str]]) -> Iterator[tuple]:
    """The arguments of `Board._add` for each, but for the kind."""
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
        self._curves, layout = list[_Curve](), loop.engine.layout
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
        self._limits = loop.prices.curves if loop.prices else {}
        for kind, count in self._limits.items():
            self._curves += [(f"{kind}/{k}", kind, kind, k) for k in range(min(count, _LIMITS))]
        if loop.own_multipliers is not None:
            for kind in OWN_CURVES:
                for limit in itertools.islice(
                    _own_limits(agents, loop.own_multipliers.limits.labels), _LIMITS
                ):
                    self._add(limit[0], kind, *limit[1:])
            self._limits = self._limits | {"own": len(loop.own_multipliers)}
        first = 0
        for k, rule in enumerate(loop.rules.described):
            signals = (
                rule["signal"] if k < _AGENTS and rule["size"] == len(rule["signal"] or ()) else []
            )
            for place, text in signal_texts(signals).items():
                tag = f"rule/{rule['name']}/at {text}"
                self._curves.append((tag, "rule", "output", first + place))
            first += rule["size"]
        for k, tag in enumerate(loop.metrics.tags if loop.metrics else ()):
            self._curves.append((tag, "metric", "metric", k))
        if loop.equilibrium is not None:
            self._curves += [(f"error/{key}", f"error/{key}", key, None) for key in ERROR_CURVES]
        actions = (column for _, kind, _, column in self._curves if kind == "action")
        self._entries = len({getattr(column, "columns", column) for column in actions})
        points = min(_POINTS, _VALUES // (3 * len(self._curves)))
        self._stride = loop.recording.stride
        while loop.episodes > points * self._stride:
            self._stride *= 2
        self.every = -(-loop.episodes // _HISTOGRAMS)
        self._logged, self._described = 0, False
        #: The lengths of the record at which the movement is still to be logged.
        self._due = curve_points(-(-loop.episodes // loop.recording.stride))
        about = events.blob("about", "text", self._about(loop, settings).encode(errors="replace"))
        kept = {
            item.step: item
            for item in events.read_events(folder)
            if item.step <= loop.episode and any(v.HasField("histo") for v in item.summary.value)
        }
        past = sorted([*self._scalars(loop), *kept.values()], key=lambda item: item.step)
        self._file = events.EventFile(folder, [events.event(0, [about, self._layout(loop)]), *past])

    def _add(
        self, agent: Mapping[str, Any], kind: str, tag: str, column: int, step: int, key: str = ""
    ) -> None:
        """One curve; or for a population, whose members are `step` apart, one for each quantile."""
        if "members" not in agent:
            self._curves.append((f"{kind}/{tag}", kind, key or kind, column))
            return
        columns = range(column, column + step * agent["members"], step)
        for k, level in enumerate(LEVELS):
            self._curves.append((f"{kind}/{tag}/{level}", kind, key or kind, _Quantile(columns, k)))

    def _about(self, loop: Loop, settings: dict[str, Any]) -> str:
        late = (
            f", {key}={settings[key]}"
            for key, usual in SYNCHRONOUS.items()
            if settings[key] != usual
        )
        learner = for_markdown(in_words(settings) + "".join(late))
        rows = [f"| {for_markdown(a['name'])} | {for_markdown(a['risk'])} |" for a in self._shown]
        kinds = {kind for _, kind, _, _ in self._curves}
        meanings = [f"- `{kind}`: {text}." for kind, text in _MEANINGS.items() if kind in kinds]
        cut = f", and {_LIMITS} limits of each kind" * any(
            count > _LIMITS for count in self._limits.values()
        )
        layout, trials = loop.engine.layout, f"{loop.trials:,} trial{'s' * (loop.trials > 1)}"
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
                *["- A population's tags end in a quantile over its members."]
                * layout.has_populations,
                "- `costs`: the sample of costs that the agent weighed in that episode.",
                f"\nShown: {len(self._shown)} of {len(self._agents):,} {who}, {self._entries} of "
                f"{entries:,} entries of actions{cut}. `load_run` gives them all.",
            ]
        )

    def _layout(self, loop: Loop) -> Any:
        categories = []
        for kind in _BANDED:
            charts = []
            for tag in (tag for tag, other, _, _ in self._curves if other == kind):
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

        known = loop.equilibrium is not None and loop.equilibrium.expand(1, len(steps), -1)
        known = trace.get("equilibrium", known)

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
            if kind == "action" and known is not False:
                series[f"reference/{tag}"] = read(known, column)[0]
        result = []
        for k, row in zip(places, torch.stack(list(series.values()), 1).tolist(), strict=True):
            told = {} if self._described else meanings
            pairs = zip(series, row, strict=True)
            result.append(
                events.event(steps[k], [events.scalar(t, v, told.get(t, "")) for t, v in pairs])
            )
            self._logged, self._described = steps[k], True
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
                gap = run.gap[agent["name"]]
                tags = (
                    {f"/{level}": k for k, level in enumerate(LEVELS)} if "members" in agent else {}
                )
                gaps = {end: float(quantiles(gap, 0)[k]) for end, k in tags.items()} or {"": gap}
                values += [events.scalar(f"gap/{agent['name']}{e}", v) for e, v in gaps.items()]
        self._file.add([events.event(int(run.steps[-1]), values)])
