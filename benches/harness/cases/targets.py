"""The rows of the race: what is compared with what, and the target for it."""

from dataclasses import dataclass

from ..contenders import DIRECT, ENVOY, HAPROXY, NGINX, TOLLGATE, Setup
from ..probes import (
    FIXED_RATE,
    FLOODED,
    HTTP1,
    HTTP2,
    IDLE,
    IDLE_CONNECTIONS,
    LARGE_REPLY,
    MANY_TOKENS,
    NEW_TOKENS,
    ONE_CORE,
    SATURATED,
    STEADY,
    Probe,
)
from ..report import Target
from ..rounds import Figure

ALGORITHMS = ("HS256", "RS256", "ES256")
PEERS = (HAPROXY, ENVOY)
RATE = f"{FIXED_RATE:,} a second"


@dataclass(frozen=True)
class Row:
    """Tollgate's figure over the best of `others`, or by itself if there are none."""

    title: str
    figure: Figure
    others: tuple[Figure, ...] = ()
    target: Target | None = None


def cpu(setup: Setup, probe: Probe = SATURATED) -> Figure:
    return Figure(probe, setup, "cpu")


def added(setup: Setup, probe: Probe, percentile: str) -> Figure:
    return Figure(probe, setup, percentile, added=True)


def _cpu_row(title: str, setup: Setup, target: Target, probe: Probe = SATURATED) -> Row:
    return Row(f"{title}: CPU", cpu(setup, probe), (cpu(Setup(NGINX, setup.algorithm, setup.tls), probe),), target)


def _work_row(title: str, probe: Probe, algorithm: str, peers: tuple[str, ...], times: float) -> Row:
    ours, *theirs = (Figure(probe, Setup(who, algorithm), "per cpu second") for who in (TOLLGATE, *peers))
    return Row(f"{title}, {algorithm}: requests per CPU second", ours, tuple(theirs), Target("at least", times))


def _latency_row(title: str, probe: Probe, percentile: str, algorithm: str, target: Target | None) -> Row:
    ours, theirs = (added(Setup(contender, algorithm), probe, percentile) for contender in (TOLLGATE, NGINX))
    return Row(f"{title}: added {percentile}", ours, (theirs,), target)


def _peers_row(title: str, probe: Probe, percentile: str, target: Target | None = None) -> Row:
    theirs = tuple(Figure(probe, Setup(peer), percentile) for peer in PEERS)
    return Row(title, Figure(probe, PLAIN, percentile), theirs, target)


def _feature_row(title: str, setup: Setup, target: Target) -> Row:
    return Row(f"{title}: CPU", cpu(setup), (cpu(PLAIN),), target)


PLAIN = Setup(TOLLGATE)
OVER_TLS = Setup(TOLLGATE, tls=True)
WITH_REDIS = Setup(TOLLGATE, redis=True)
LIKE_NGINX = Target("at most", 1.10)
NEAR_NGINX = Target("at most", 1.25)

QUICK = [
    _cpu_row("Cache hit, RS256", PLAIN, NEAR_NGINX),
    *(_latency_row("One connection on one core", ONE_CORE, name, "RS256", None) for name in ("p50", "p99")),
    Row("Resident memory", Figure(SATURATED, PLAIN, "memory"), target=Target("under", 30, "MB")),
]

# Each group can be run alone, by its name.
RACE = {
    "cached": [_cpu_row(f"Cache hit, {name}", Setup(TOLLGATE, name), LIKE_NGINX) for name in ALGORITHMS],
    "one-core": [
        _latency_row(f"Cache hit, {name}, one connection on one core", ONE_CORE, "p50", name, LIKE_NGINX)
        for name in ALGORITHMS
    ],
    "peers": [
        _work_row("Cache hit", SATURATED, "HS256", (HAPROXY,), 1.35),
        _work_row("Cache hit", SATURATED, "RS256", PEERS, 2.5),
        _work_row("Cache hit", SATURATED, "ES256", PEERS, 2.5),
    ],
    "new-tokens": [_work_row("Every token new", NEW_TOKENS, "RS256", PEERS, 1.2)],
    "latency": [
        _latency_row(f"Cache hit, RS256, {RATE}", STEADY, "p50", "RS256", LIKE_NGINX),
        _peers_row(f"Cache hit, RS256, {RATE}: p99", STEADY, "p99", Target("under", 1)),
    ],
    "tls": [
        _cpu_row("TLS, HTTP/1.1", OVER_TLS, NEAR_NGINX, HTTP1),
        _cpu_row("TLS, HTTP/2", OVER_TLS, NEAR_NGINX, HTTP2),
    ],
    "large": [_cpu_row("1 MiB reply", PLAIN, NEAR_NGINX, LARGE_REPLY)],
    "log": [_feature_row("Access log on", Setup(TOLLGATE, access_log=True), Target("at most", 1.10))],
    "scale": [
        _feature_row("1,000 routes", Setup(TOLLGATE, routes=1000), Target("at most", 1.20)),
        _feature_row(f"{MANY_TOKENS:,} live tokens", Setup(TOLLGATE, users=MANY_TOKENS), Target("at most", 1.20)),
    ],
    "memory": [
        Row("Resident memory in the race", Figure(SATURATED, PLAIN, "memory"), target=Target("under", 25, "MB")),
        Row(
            f"Memory for each of {IDLE_CONNECTIONS:,} idle connections",
            Figure(IDLE, PLAIN, "memory each"),
            target=Target("under", 20, "KB"),
        ),
    ],
    "redis": [
        Row("Throttle in Redis: CPU", cpu(WITH_REDIS), (cpu(PLAIN),)),
        Row("Throttle in Redis: Redis's own CPU", Figure(SATURATED, WITH_REDIS, "redis cpu")),
        Row(
            "Throttle in Redis, one connection on one core: added p50",
            added(WITH_REDIS, ONE_CORE, "p50"),
            (added(PLAIN, ONE_CORE, "p50"),),
        ),
    ],
    "flood": [
        *(
            Row(
                f"Flood of forged tokens: good callers' {name}, against no flood",
                Figure(FLOODED, PLAIN, name),
                (Figure(STEADY, PLAIN, name),),
            )
            for name in ("p50", "p99")
        ),
        _peers_row("Flood of forged tokens: good callers' p99", FLOODED, "p99"),
    ],
}

# Measured for the side-by-side table and the chart, though no row needs them.
QUICK_EXTRAS = [cpu(Setup(DIRECT))]
RACE_EXTRAS = [
    *QUICK_EXTRAS,
    cpu(Setup(ENVOY, "HS256")),
    *(added(Setup(peer), ONE_CORE, "p50") for peer in PEERS),
]
