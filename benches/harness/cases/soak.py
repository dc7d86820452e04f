"""Resident memory over ten minutes in which no token and no caller comes twice."""

import json
import statistics
import time

from .. import chart, keys, tokens
from ..contenders import TOLLGATE, Setup, check, race_yaml
from ..lab import Lab
from ..load import Wrk
from ..progress import say
from ..report import Target, machine, markdown_table, number, publish, spread
from . import Options

SECONDS, SAMPLES = 600, 60

# Small and short enough that the cache and the table of callers fill within seconds, and then turn over.
CACHE_MIB = 16
CALLERS = 50_000
PERIOD_SECONDS = 10
TOKEN_SECONDS = 30
# While the table is full, newcomers share one budget, which must not run out.
THROTTLE = f"10000000/{PERIOD_SECONDS}s"

FLAT = Target("at most", 1.05)


def run(options: Options) -> None:
    seconds = options.seconds or SECONDS
    step = max(1, seconds // SAMPLES)
    steps = max(4, seconds // step)
    settings = (
        f"Token cache {CACHE_MIB} MiB, room for {CALLERS:,} callers, a throttle of {THROTTLE} by user; "
        f"HS256 tokens that expire about {TOKEN_SECONDS} s after use."
    )
    say(settings)

    requests, points = 0, []
    with Lab() as lab:
        yaml = race_yaml(lab.upstream.port, "HS256", throttle=THROTTLE)
        gateway = lab.gateway(yaml + f"limits: {{token_cache: {CACHE_MIB}MiB, callers: {CALLERS}}}\n")
        check(gateway, Setup(TOLLGATE, "HS256"))
        started = time.monotonic()
        points.append((0.0, gateway.resident_bytes() / 1e6))
        for index in range(steps):
            claims = tokens.claims(f"{index}-#") | {"exp": int(time.time()) + step + TOKEN_SECONDS}
            requests += Wrk(gateway, {"secret": keys.secret(), "claims": json.dumps(claims)}).run(step).requests
            points.append((time.monotonic() - started, gateway.resident_bytes() / 1e6))
            say(f"[{index + 1}/{steps}] {requests:,} tokens and callers, {number(points[-1][1])} MB resident")
        held = {name: value for name, value in gateway.metrics().items() if "cache" in name or "callers" in name}

    elapsed, memory = points[-1][0], [megabytes for _, megabytes in points[1:]]
    quarter = len(memory) // 4
    early, late = memory[quarter : 2 * quarter], memory[-quarter:]
    growth = statistics.median(late) / statistics.median(early)
    head = ["Case", "Second quarter", "Last quarter", "Ratio", "Target", "Result"]
    row = [f"Resident memory over {elapsed:.0f} s", spread(early, "MB"), spread(late, "MB"), f"{growth:.2f}×"]
    publish(
        options.output / "soak.md",
        markdown_table(head, [[*row, str(FLAT), FLAT.verdict(growth)]]),
        f"{settings} {requests:,} requests, each with a new token and caller: {requests / CALLERS:,.1f} times the room "
        f"for callers, and {requests / elapsed * PERIOD_SECONDS:,.0f} in each period. {machine(['tollgate', 'wrk'])}",
        markdown_table(["Metric at the end", "Value"], ([f"`{name}`", f"{held[name]:,.0f}"] for name in held)),
    )
    title = "Resident memory with ever-new tokens and callers, MB"
    (options.output / "soak.svg").write_text(chart.line(title, points, "s"))
    say(f"Written to {options.output}")
