"""Tollgate beside its peers: measures rows of targets, and writes them as tables and a chart."""

import statistics
from collections.abc import Sequence

from .. import chart
from ..contenders import DIRECT, ENVOY, HAPROXY, NGINX, TOLLGATE, Setup
from ..load import CONNECTIONS
from ..probes import NEW_TOKENS, ONE_CORE, SATURATED, STEADY, Probe
from ..progress import Failure, say
from ..report import NO_RESULT, machine, markdown_table, publish, spread
from ..rounds import Figure, Results, measure, programs
from ..turns import TURN_SECONDS
from . import Options
from .targets import ALGORITHMS, RATE, Row, added, cpu

ROUNDS, SECONDS = 5, 2
CONTENDERS = (TOLLGATE, NGINX, HAPROXY, ENVOY)


def run(name: str, rows: Sequence[Row], extras: Sequence[Figure], options: Options) -> None:
    rounds, seconds = options.rounds or ROUNDS, options.seconds or SECONDS
    results = measure([*(figure for row in rows for figure in (row.figure, *row.others)), *extras], rounds, seconds)
    runs = [*results.by_round]
    head = ["Case", "Tollgate", "Compared with", "Ratio", "Target", "Result"]
    publish(
        options.output / f"{name}.md",
        markdown_table(head, (_cells(row, results) for row in rows)),
        _side_by_side(results),
        f"Medians, with the least and the greatest. Rounds: {rounds}; in each, a contender has {seconds} s after a "
        f"warm-up, in turns of {TURN_SECONDS} s (of 1 s at a fixed rate). A ratio is taken within each round. "
        f"CPU is per request, with {CONNECTIONS} in flight (16 for the large reply). Memory is the peak. "
        "nginx does no authentication. Runs send 1,000 users' tokens in turn, but h2load (HTTP/2) and oha (fixed "
        f"rate) can send only one. {machine(programs(runs))}",
        "\n".join(f"- Does not count: {' '.join(failure.split())}" for failure in results.failures),
    )
    if panels := _panels(results):
        (options.output / f"{name}.svg").write_text(chart.bars(panels))
    say(f"Written to {options.output}")
    if results.failures:
        raise Failure(f"{len(results.failures)} runs had errors and were left out")


def _cells(row: Row, results: Results) -> list[str]:
    value, compared, ratio = results.median(row.figure), "", ""
    if row.others:
        value = None
        theirs = [(median, other) for other in row.others if (median := results.median(other)) is not None]
        # "The better peer" cannot be told while one of them has no figure.
        if len(theirs) == len(row.others):
            more_is_better = row.target is not None and row.target.relation == "at least"
            _, other = (max if more_is_better else min)(theirs, key=lambda pair: pair[0])
            who = "plain" if other.setup.contender == TOLLGATE else other.setup.contender
            compared = f"{who}: {spread(results.samples(other), other.unit)}"
            if ratios := results.ratios(row.figure, other):
                value = statistics.median(ratios)
                ratio = f"{value:.2f}× ({min(ratios):.2f} to {max(ratios):.2f})"
    verdict = NO_RESULT if value is None else row.target.verdict(value) if row.target else ""
    own = spread(results.samples(row.figure), row.figure.unit)
    return [row.title, own, compared, ratio, str(row.target or ""), verdict]


def _side_by_side(results: Results) -> str:
    """What was measured of each contender with cached RS256 tokens. A direct call's latency is the whole of it."""
    lines: list[tuple[str, Probe, str]] = [
        ("CPU per request, µs", SATURATED, "cpu"),
        ("Requests a second", SATURATED, "throughput"),
        ("Resident memory, MB", SATURATED, "memory"),
    ]
    for how, probe in [("one connection on one core", ONE_CORE), (RATE, STEADY)]:
        lines += [(f"Added {name}, {how}, µs", probe, name) for name in ("p50", "p99", "p99.9")]

    def cell(contender: str, probe: Probe, name: str) -> str:
        is_latency = probe is not SATURATED
        samples = results.samples(Figure(probe, Setup(contender), name, added=is_latency and contender != DIRECT))
        if not samples or (contender == DIRECT and name == "cpu"):
            return ""
        return f"baseline: {spread(samples)}" if is_latency and contender == DIRECT else spread(samples)

    shown = [who for who in (DIRECT, *CONTENDERS) if any(cell(who, probe, name) for _, probe, name in lines)]
    table = [[title, *(cell(who, probe, name) for who in shown)] for title, probe, name in lines]
    return markdown_table(["Cache hit, RS256", *shown], (line for line in table if any(line[1:]))) if shown else ""


def _panels(results: Results) -> list[chart.Panel]:
    def group(title: str, figures: Sequence[Figure]) -> list[chart.Group]:
        bars = [
            chart.Bar(_label(figure.setup.contender), samples, ours=figure.setup.contender == TOLLGATE)
            for figure in figures
            if (samples := results.samples(figure))
        ]
        return [chart.Group(title, bars)] if len(bars) > 1 else []

    cost, latency = [], []
    for algorithm in ALGORITHMS:
        cost += group(f"{algorithm}, tokens seen before", [cpu(Setup(who, algorithm)) for who in CONTENDERS])
    cost += group("RS256, every token new", [cpu(Setup(who), NEW_TOKENS) for who in CONTENDERS])
    for how, probe in [("one connection on one core", ONE_CORE), (RATE, STEADY)]:
        for name in ("p50", "p99"):
            latency += group(f"{name}, {how}", [added(Setup(who), probe, name) for who in CONTENDERS])
    panels = [chart.Panel("CPU per request, µs", cost), chart.Panel("Added latency with RS256, µs", latency)]
    return [panel for panel in panels if panel.groups]


def _label(contender: str) -> str:
    return "nginx, no auth" if contender == NGINX else contender
