"""Instructions per request: a figure that hardly moves on a busy machine."""

import re
import subprocess
from collections.abc import Callable
from pathlib import Path

from . import tools
from .lab import Gateway
from .load import PATH, Wrk
from .progress import Failure

FEW, MANY = 1000, 6000


def instructions_per_request(gateway: Gateway, tokens: Path, *, path: str = PATH, profile: Path | None = None) -> float:
    """User-space instructions of all threads for one cached request, in a gateway started with `callgrind=True`.

    It is the difference between two counts of requests on one connection, which cancels what a run costs to begin
    and end. The longer run's counts are copied to `profile`, for callgrind_annotate.
    """
    Wrk(gateway, tokens, requests=2 * len(tokens.read_text().split()), connections=1, path=path).run()
    _dump(gateway)
    few = Wrk(gateway, tokens, requests=FEW, connections=1, path=path).run()
    few_dump = _dump(gateway)
    many = Wrk(gateway, tokens, requests=MANY, connections=1, path=path).run()
    many_dump = _dump(gateway)
    if profile:
        # callgrind_annotate takes a call that began before the dump for the caller's own work.
        profile.write_text(many_dump.read_text().replace("\ncalls=0 ", "\ncalls=1 "))
    return (_instructions(many_dump) - _instructions(few_dump)) / (many.requests - few.requests)


def instructions_of(gateway: Gateway, work: Callable[[], None]) -> int:
    """User-space instructions of all threads while `work` runs."""
    _dump(gateway)
    work()
    return _instructions(_dump(gateway))


def _dump(gateway: Gateway) -> Path:
    """Has callgrind write out what it has counted since the last dump."""
    earlier = set(gateway.folder.glob("callgrind.out.*"))
    command = [tools.find("vgdb"), f"--pid={gateway.pid}", "dump"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    written = set(gateway.folder.glob("callgrind.out.*")) - earlier
    if not written:
        raise Failure(f"callgrind wrote no counts: {done.stderr.strip()}")
    return written.pop()


def _instructions(dump: Path) -> int:
    total = re.search(r"^totals: (\d+)", dump.read_text(), re.MULTILINE)
    if not total:
        raise Failure(f"{dump.name} has no total")
    return int(total[1])
