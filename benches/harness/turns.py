"""Lets several load generators take short turns.

A shared machine changes speed from one second to the next. Contenders that are timed one after another each meet
another machine; those that take turns meet the same one.
"""

import contextlib
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .process import LOAD_CORE, Server, pinned

# Long beside the time that a contender needs to warm the processor's caches again.
TURN_SECONDS = 0.2

Generator = subprocess.Popen[str]


@dataclass
class Share:
    """What one generator printed, how long it ran, and the CPU that its server used from first turn to last."""

    output: str = ""
    seconds: float = 0
    cpu_seconds: float = 0


def take_turns(
    jobs: Sequence[tuple[Server, list[str]]],
    seconds: int,
    *,
    begin: Callable[[Generator], object] = lambda _: None,
    end: Callable[[Generator], object] = Generator.wait,
) -> list[Share]:
    """Runs each command for `seconds` in all. `begin` waits until one is about to send, and `end` until it is gone."""
    shares = [Share(cpu_seconds=-server.cpu_seconds()) for server, _ in jobs]
    with contextlib.ExitStack() as running:
        generators = []
        for _, command in jobs:
            generator = subprocess.Popen(
                pinned(LOAD_CORE, command), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
            )
            generators.append(running.enter_context(generator))
            running.callback(generator.kill)
            begin(generator)
            generator.send_signal(signal.SIGSTOP)
        for _ in range(round(seconds / TURN_SECONDS) - 1):
            for generator, share in zip(generators, shares, strict=True):
                share.seconds += _turn(generator, _pause)
        for generator, share, (server, _) in zip(generators, shares, jobs, strict=True):
            share.seconds += _turn(generator, end)
            share.cpu_seconds += server.cpu_seconds()
            share.output = generator.stdout.read() if generator.stdout else ""
    return shares


def _turn(generator: Generator, finish: Callable[[Generator], object]) -> float:
    if generator.poll() is not None:
        return 0
    started = time.monotonic()
    generator.send_signal(signal.SIGCONT)
    time.sleep(TURN_SECONDS)
    finish(generator)
    return time.monotonic() - started


def _pause(generator: Generator) -> None:
    generator.send_signal(signal.SIGSTOP)
