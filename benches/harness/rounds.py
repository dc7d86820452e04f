"""Runs what a set of figures needs, round after round. Runs that are compared form a heat, and take turns."""

import statistics
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from . import tools
from .contenders import DIRECT, Setup
from .lab import Lab
from .probes import Figures, Probe
from .progress import Failure, say
from .report import number

UNITS = {"throughput": "", "per cpu second": "", "memory": "MB", "memory each": "KB"}

Run = tuple[Probe, Setup]


@dataclass(frozen=True)
class Figure:
    """One number from a run. If `added`, less the same number from a direct call in the same round."""

    probe: Probe
    setup: Setup
    name: str
    added: bool = False

    @property
    def unit(self) -> str:
        return UNITS.get(self.name, "µs")

    def runs(self) -> list[Run]:
        direct = [(self.probe, Setup(DIRECT, self.setup.algorithm))] if self.added else []
        return [(self.probe, self.setup), *direct]


@dataclass
class Results:
    by_round: dict[Run, dict[int, Figures]] = field(default_factory=lambda: defaultdict(dict))
    failures: list[str] = field(default_factory=list)

    def rounds(self, figure: Figure) -> dict[int, float]:
        """The figure in each round that counted."""
        own, *direct = (self.by_round.get(run, {}) for run in figure.runs())
        if not direct:
            return {turn: figures[figure.name] for turn, figures in own.items() if figure.name in figures}
        return {turn: own[turn][figure.name] - direct[0][turn][figure.name] for turn in own if turn in direct[0]}

    def samples(self, figure: Figure) -> list[float]:
        return list(self.rounds(figure).values())

    def ratios(self, figure: Figure, other: Figure) -> list[float]:
        """Each within one round. An added latency may come out as nothing, and then has no ratio."""
        ours, theirs = self.rounds(figure), self.rounds(other)
        return [ours[turn] / theirs[turn] for turn in ours if theirs.get(turn, 0) > 0]

    def median(self, figure: Figure) -> float | None:
        samples = self.samples(figure)
        return statistics.median(samples) if samples else None


def programs(runs: Iterable[Run]) -> list[str]:
    needed = {"nginx", "wrk"}
    for probe, setup in runs:
        needed |= {probe.generator, setup.contender.lower(), *(["redis-server"] if setup.redis else [])}
    return sorted(needed - {DIRECT})


def measure(figures: Iterable[Figure], rounds: int, seconds: int) -> Results:
    runs = list(dict.fromkeys(run for figure in figures for run in figure.runs()))
    heats: dict[tuple[Probe, str], list[Setup]] = defaultdict(list)
    for probe, setup in runs:
        heats[probe, setup.algorithm].append(setup)
    for program in programs(runs):
        tools.find(program)

    results, started = Results(), time.monotonic()
    with Lab() as lab:
        for turn in range(rounds):
            for done, ((probe, algorithm), setups) in enumerate(heats.items()):
                minutes, rest = divmod(int(time.monotonic() - started), 60)
                say(f"[{minutes}:{rest:02} round {turn + 1}/{rounds} heat {done + 1}/{len(heats)}] {probe.name}")
                order = setups[::-1] if turn % 2 else setups
                try:
                    for setup, found in zip(order, probe.run(lab, order, seconds), strict=True):
                        results.by_round[probe, setup][turn] = found
                        say(f"  {setup}: {', '.join(f'{name} {number(value)}' for name, value in found.items())}")
                except (Failure, OSError) as failure:
                    results.failures.append(f"Round {turn + 1}, {probe.name}, {algorithm}: {failure}")
                    say(f"  does not count: {failure}")
    return results
