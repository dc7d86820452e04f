"""The ways to measure a heat of contenders that are running and warm. Each gives figures by name, for each."""

import contextlib
import http.client
import resource
import select
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from . import load, tokens
from .contenders import DIRECT, Setup, many_tokens, running
from .lab import Gateway, Lab
from .load import Wrk, wrk_in_turns
from .process import CONTENDER_CORE, LOAD_CORE, Server
from .progress import Failure

WARM_UP_REQUESTS = 3000
# Envoy holds it even while the machine is at its slowest.
FIXED_RATE = 2000
MANY_TOKENS = 100_000
FORGED_TOKENS = 20_000
# Tollgate gives clients a little under half its open files. The table names the number that was used.
IDLE_CONNECTIONS = min(10_000, resource.getrlimit(resource.RLIMIT_NOFILE)[1] // 2 - 100)

Figures = dict[str, float]
Heat = Sequence[tuple[Server, Setup]]


@dataclass(frozen=True)
class Probe:
    name: str
    measure: Callable[[Lab, Heat, int], list[Figures]]
    generator: str = "wrk"
    core: int = CONTENDER_CORE
    cached: bool = True

    def run(self, lab: Lab, setups: Sequence[Setup], seconds: int) -> list[Figures]:
        """Every heat has new processes, so none inherits another's cache or heap."""
        with contextlib.ExitStack() as stack:
            heat = [(stack.enter_context(running(lab, setup, self.core)), setup) for setup in setups]
            for server, setup in heat:
                _warm_up(lab, server, setup)
                stack.enter_context(_checking_cache(server, self.cached))
            return self.measure(lab, heat, seconds)


def _warm_up(lab: Lab, server: Server, setup: Setup) -> None:
    """Shows the contender every token. The margin is for the last requests, which are not waited for."""
    before = _redis_commands(lab.redis) if setup.redis else 0
    requests = max(WARM_UP_REQUESTS, setup.users + 2 * load.CONNECTIONS)
    run = Wrk(server, setup.token_file(), requests=requests, routes=setup.routes).run()
    if setup.redis and (commands := _redis_commands(lab.redis) - before) < run.requests:
        raise Failure(f"Redis ran {commands:,} commands for {run.requests:,} requests, so it did not count them all")


def _saturated(lab: Lab, heat: Heat, seconds: int) -> list[Figures]:
    redis_before = lab.redis.cpu_seconds() if any(setup.redis for _, setup in heat) else 0
    runs = wrk_in_turns([Wrk(server, setup.token_file(), routes=setup.routes) for server, setup in heat], seconds)
    found = [_cost(run) for run in runs]
    for (server, setup), run, figures in zip(heat, runs, found, strict=True):
        if setup.contender != DIRECT:
            figures["memory"] = server.peak_resident_bytes() / 1e6
        if setup.redis:
            figures["redis cpu"] = (lab.redis.cpu_seconds() - redis_before) * 1e6 / run.requests
        if setup.access_log:
            _check_log(server, WARM_UP_REQUESTS - load.CONNECTIONS + run.requests)
    return found


def _new_tokens(_: Lab, heat: Heat, seconds: int) -> list[Figures]:
    # A run ends before the file does, however fast the contender is, so no token comes twice.
    requests = MANY_TOKENS - 2 * load.CONNECTIONS
    jobs = [Wrk(server, many_tokens(MANY_TOKENS), requests=requests) for server, _ in heat]
    return [_cost(run) for run in wrk_in_turns(jobs, seconds)]


def _over_tls(_: Lab, heat: Heat, seconds: int) -> list[Figures]:
    # Handshakes would be several percent of a short run. The difference between two runs leaves them out.
    briefs = [Wrk(server, setup.token_file(), requests=1000).run() for server, setup in heat]
    fulls = wrk_in_turns([Wrk(server, setup.token_file()) for server, setup in heat], seconds)
    found = []
    for brief, full in zip(briefs, fulls, strict=True):
        if full.requests < 2 * brief.requests:
            raise Failure("too few requests were answered to tell their cost from that of the handshakes")
        cpu = full.cpu_per_request * full.requests - brief.cpu_per_request * brief.requests
        found.append({"cpu": cpu / (full.requests - brief.requests)})
    return found


def _http2(_: Lab, heat: Heat, seconds: int) -> list[Figures]:
    token = tokens.mint(heat[0][1].algorithm)
    return [_cost(run) for run in load.h2load_in_turns([server for server, _ in heat], token, seconds)]


def _large_reply(_: Lab, heat: Heat, seconds: int) -> list[Figures]:
    jobs = [Wrk(server, setup.token_file(), path="/api/r0/large", connections=16) for server, setup in heat]
    return [_cost(run) for run in wrk_in_turns(jobs, seconds)]


def _one_core(_: Lab, heat: Heat, seconds: int) -> list[Figures]:
    jobs = [Wrk(server, setup.token_file(), connections=1) for server, setup in heat]
    return [run.latency for run in wrk_in_turns(jobs, seconds)]


def _fixed_rate(_: Lab, heat: Heat, seconds: int) -> list[Figures]:
    times: list[list[float]] = [[] for _ in heat]
    # Twice as long as a run at full load, so that the highest percentiles rest on more than a few requests.
    for _second in range(2 * seconds):
        for (server, setup), own in zip(heat, times, strict=True):
            latencies, held = load.oha(server, tokens.mint(setup.algorithm), FIXED_RATE)
            if held < 0.95 * FIXED_RATE:
                raise Failure(f"{server.name} held only {held:,.0f} of {FIXED_RATE:,} requests a second")
            own += latencies
    return [load.percentiles(own) for own in times]


def _flooded(_: Lab, heat: Heat, seconds: int) -> list[Figures]:
    found = []
    for server, setup in heat:
        with load.flood(server, tokens.forged_file(setup.algorithm, FORGED_TOKENS)):
            runs = [load.oha(server, tokens.mint(setup.algorithm), FIXED_RATE) for _ in range(seconds)]
        found.append(load.percentiles([time for latencies, _ in runs for time in latencies]))
    return found


def _idle(_: Lab, heat: Heat, seconds: int) -> list[Figures]:
    return [_hold_connections(server, setup) for server, setup in heat]


def _hold_connections(server: Server, setup: Setup) -> Figures:
    """Each connection has carried one request, so it holds whatever buffers it keeps."""
    callers = setup.token_file().read_text().split()
    before = server.resident_bytes()
    with contextlib.ExitStack() as connections:
        closed = select.poll()
        for index in range(IDLE_CONNECTIONS):
            connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)
            connections.callback(connection.close)
            authorization = {"Authorization": f"Bearer {callers[index % len(callers)]}"}
            connection.request("GET", "/api/r0/items", headers=authorization)
            reply = connection.getresponse()
            reply.read()
            if reply.status != 200 or reply.will_close:
                raise Failure(f"{server.name} did not keep connection {index + 1}, and answered {reply.status}")
            closed.register(connection.sock, select.POLLIN)
        added = server.resident_bytes() - before
        if lost := closed.poll(0):
            raise Failure(f"{server.name} closed {len(lost)} idle connections")
    return {"memory each": added / IDLE_CONNECTIONS / 1e3}


def _cost(run: load.Load) -> Figures:
    cpu = run.cpu_per_request
    return {"cpu": cpu, "per cpu second": 1e6 / cpu, "throughput": run.requests / run.seconds}


@contextlib.contextmanager
def _checking_cache(server: Server, cached: bool) -> Iterator[None]:
    """Tollgate's own counters must show that the run took the path it is named for."""
    if not isinstance(server, Gateway):
        yield
        return
    series = [f'tollgate_token_cache_lookups_total{{result="{result}"}}' for result in ("hit", "miss")]
    before = server.metrics()
    yield
    after = server.metrics()
    hits, misses = (after.get(name, 0) - before.get(name, 0) for name in series)
    # The warm-up's last request on each connection may still have been in flight.
    if not (misses < hits / 100 if cached else hits <= load.CONNECTIONS < misses):
        raise Failure(f"the token cache had {hits:,.0f} hits and {misses:,.0f} misses")


def _redis_commands(redis: Server) -> int:
    with socket.create_connection(("127.0.0.1", redis.port), timeout=30) as link, link.makefile() as lines:
        link.sendall(b"INFO stats\r\n")
        return next(int(line.partition(":")[2]) for line in lines if line.startswith("total_commands_processed"))


def _check_log(server: Server, requests: int) -> None:
    """A log that drops its lines would look cheap."""
    deadline = time.monotonic() + 3
    while (lines := (server.folder / "stdout").read_bytes().count(b"\n")) < requests:
        if time.monotonic() > deadline:
            raise Failure(f"the access log has {lines} lines for {requests} requests")
        time.sleep(0.1)


SATURATED = Probe("full load", _saturated)
NEW_TOKENS = Probe("every token new", _new_tokens, cached=False)
HTTP1 = Probe("HTTP/1.1", _over_tls)
HTTP2 = Probe("HTTP/2", _http2, generator="h2load")
LARGE_REPLY = Probe("1 MiB reply", _large_reply)
ONE_CORE = Probe("one connection on one core", _one_core, core=LOAD_CORE)
STEADY = Probe("fixed rate", _fixed_rate, generator="oha")
FLOODED = Probe("fixed rate under a flood", _flooded, generator="oha")
IDLE = Probe("idle connections", _idle)
