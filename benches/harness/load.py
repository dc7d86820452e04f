"""The load generators. Each raises `Failure` if any request went wrong."""

import contextlib
import csv
import json
import math
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from . import tools
from .process import LOAD_CORE, Server, pinned
from .progress import Failure
from .turns import TURN_SECONDS, Generator, take_turns

CONNECTIONS = 64
PATH = "/api/r#/items"
# The bound on a run that is meant to end by its count of requests.
LONGEST_SECONDS = 600


@dataclass(frozen=True)
class Load:
    """One run. Times are in microseconds, but for `seconds`."""

    requests: int
    seconds: float
    cpu_per_request: float
    latency: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Wrk:
    """Sends as fast as the server answers, and stops early after about `requests`.

    `tokens` is a file to go through in turn, or the `secret` and `claims` of requests.lua. A # in `path` stands
    for a number below `routes`. With one connection, the result has the round trip's p50, p99 and p99.9.
    """

    server: Server
    tokens: Path | Mapping[str, str]
    requests: int | None = None
    connections: int = CONNECTIONS
    path: str = PATH
    routes: int = 10

    def run(self, seconds: int = LONGEST_SECONDS) -> Load:
        output, cpu = _run(self.server, self.command(seconds))
        return self.load(output, cpu)

    def command(self, seconds: int = LONGEST_SECONDS, **more: object) -> list[str]:
        options: dict[str, object] = {"tokens": self.tokens} if isinstance(self.tokens, Path) else dict(self.tokens)
        options |= {"path": self.path, "routes": self.routes, **more}
        if self.requests is not None:
            options["limit"] = self.requests
        if self.connections == 1:
            options["timed"] = True
        script = str(Path(__file__).with_name("requests.lua"))
        shape = ["-t", "1", "-c", str(self.connections), "-d", f"{seconds}s", "--timeout", "30s", "-s", script]
        arguments = (f"{name}={value}" for name, value in options.items())
        return [tools.find("wrk"), *shape, self.server.url, "--", *arguments]

    def load(self, output: str, cpu: float, seconds: float | None = None) -> Load:
        totals = _wrk_totals(output)
        if totals["refused"] or totals["broken"] or not totals["answered"]:
            raise Failure(
                f"{self.server.name} answered {totals['answered']} requests, {totals['refused']} of them with an "
                f"error status, and {totals['broken']} failed on the socket"
            )
        return Load(totals["answered"], seconds or totals["seconds"], cpu / totals["answered"], totals["latency"])


def wrk_in_turns(jobs: Sequence[Wrk], seconds: int) -> list[Load]:
    def read_first_line(wrk: Generator) -> object:
        return wrk.stdout and wrk.stdout.readline()

    commands = [(job.server, job.command(pause=TURN_SECONDS * 1e6)) for job in jobs]
    shares = take_turns(commands, seconds, begin=read_first_line, end=_interrupt)
    return [
        job.load(share.output, share.cpu_seconds * 1e6, share.seconds) for job, share in zip(jobs, shares, strict=True)
    ]


@contextlib.contextmanager
def flood(server: Server, forged: Path) -> Iterator[None]:
    """Sends forged tokens as fast as the server refuses them, for as long as the block runs."""
    command = Wrk(server, forged).command()
    idle = server.cpu_seconds()
    with subprocess.Popen(pinned(LOAD_CORE, command), stdout=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and server.cpu_seconds() < idle + 0.1:
                time.sleep(0.02)
            yield
        finally:
            _interrupt(process)
            output, _ = process.communicate()
    totals = _wrk_totals(output)
    if totals["refused"] != totals["answered"] or totals["broken"] or not totals["answered"]:
        raise Failure(
            f"{server.name} refused {totals['refused']} of {totals['answered']} forged tokens, "
            f"and {totals['broken']} failed on the socket"
        )


def h2load(server: Server, token: str, path: str, requests: int, options: Sequence[str]) -> None:
    """Sends a count of requests of some other shape than wrk's, and measures nothing."""
    shape = ["--requests", str(requests), "--clients", "8", "--header", f"Authorization: Bearer {token}", *options]
    output, _ = _run(server, [tools.find("h2load"), *shape, server.url + path])
    if f"{requests} succeeded" not in output:
        raise Failure(f"{server.name} failed requests:\n{output[-600:]}")


def h2load_in_turns(servers: Sequence[Server], token: str, seconds: int) -> list[Load]:
    """HTTP/2, with as many requests in flight as wrk has. h2load can send only one token."""
    clients = 8
    shape = ["--clients", str(clients), "--max-concurrent-streams", str(CONNECTIONS // clients)]
    # It goes by the clock on the wall, which runs through the others' turns too.
    command = [tools.find("h2load"), "--duration", str(seconds * len(servers)), *shape]
    command += ["--header", f"authorization: Bearer {token}"]
    shares = take_turns([(server, [*command, f"{server.url}/api/r0/items"]) for server in servers], seconds)
    loads = []
    for server, share in zip(servers, shares, strict=True):
        counts = re.search(r"(\d+) succeeded, 0 failed, 0 errored, 0 timeout", share.output)
        if not counts or counts[1] == "0" or "Application protocol: h2" not in share.output:
            raise Failure(f"{server.name} failed requests over HTTP/2:\n{share.output[-600:]}")
        loads.append(Load(int(counts[1]), share.seconds, share.cpu_seconds * 1e6 / int(counts[1])))
    return loads


def oha(server: Server, token: str, rate: int) -> tuple[list[float], float]:
    """One second at a fixed rate: the latencies, counted from when each request was due, and the rate that was held.

    A pause would count as latency, so oha cannot take shorter turns. It can send only one token.
    """
    # These open the connections, and are left out of the latencies.
    opening = rate // 8
    count = opening + rate
    shape = ["-n", str(count), "-q", str(rate), "-c", str(CONNECTIONS), "-t", "30s", "--latency-correction"]
    target = ["--disable-compression", "-H", f"Authorization: Bearer {token}", f"{server.url}/api/r0/items"]
    command = [tools.find("oha"), "--no-tui", "--output-format", "csv", *shape, *target]
    output, _ = _run(server, command, {"TOKIO_WORKER_THREADS": "1"})
    answers = [row for row in csv.DictReader(output.splitlines()) if row["status"] == "200"]
    if len(answers) != count:
        raise Failure(f"{server.name} failed {count - len(answers)} of {count} requests at a fixed rate")
    elapsed = float(answers[-1]["request-start"]) - float(answers[0]["request-start"])
    return [float(row["request-duration"]) * 1e6 for row in answers[opening:]], count / elapsed


def percentiles(times: Sequence[float]) -> dict[str, float]:
    ordered = sorted(times)
    return {f"p{percent}": ordered[math.ceil(len(ordered) * percent / 100) - 1] for percent in (50, 99, 99.9)}


def _interrupt(wrk: Generator) -> None:
    """A signal that another thread of wrk's takes leaves the main one asleep, so it is repeated."""
    while wrk.poll() is None:
        wrk.send_signal(signal.SIGINT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            wrk.wait(0.02)


def _wrk_totals(output: str) -> Any:
    _, brace, totals = output.partition("{")
    if not brace:
        raise Failure(f"wrk gave no totals:\n{output}")
    return json.loads(brace + totals)


def _run(server: Server, command: list[str], environment: Mapping[str, str] | None = None) -> tuple[str, float]:
    """A generator's output, and the microseconds of CPU that the server used meanwhile."""
    before = server.cpu_seconds()
    variables = {**os.environ, **(environment or {})}
    done = subprocess.run(pinned(LOAD_CORE, command), capture_output=True, text=True, env=variables, check=False)
    cpu = server.cpu_seconds() - before
    if done.returncode != 0:
        raise Failure(f"{Path(command[0]).name} failed against {server.name}: {done.stderr.strip() or done.stdout}")
    return done.stdout, cpu * 1e6
