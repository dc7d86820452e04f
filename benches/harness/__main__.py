"""The command line of `benches/run`."""

import argparse
import importlib
import os
import signal
import sys
import textwrap
from pathlib import Path

from . import tools
from .cases import Options, instructions, paths, pgo, race, sessions, soak, streams, targets
from .process import CONTENDER_CORE, LOAD_CORE
from .progress import Failure, say

CASES = {
    "race": "every target beside nginx, HAProxy and Envoy; the default (13 min)",
    "quick": "CPU, added latency and memory beside nginx (1 min)",
    "soak": "memory under ever-new tokens and callers (10 min, or --seconds)",
    "streams": "memory added by 1 GiB up and down with a slow receiver (1 min)",
    "instructions": "instructions per cached request, by callgrind",
    "paths": "instructions for odd paths beside plain ones, by callgrind",
    "sessions": "a request with a session cookie beside one with a bearer token",
    "revocations": "the cost of many revocations",
    "directory": "the cost of watching many users",
    "django": "database queries with and without the gateway",
    "pgo": "builds target/pgo/tollgate with a profile; other cases then measure it",
}


def main() -> int:
    names, options = _arguments()
    # As an exception, the signal passes through the blocks that stop the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if CONTENDER_CORE == LOAD_CORE:
        say("Warning: with one core, each contender has to share it with the load")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
        if "pgo" in names:
            os.environ["TOLLGATE_BIN"] = pgo.build()
        if parts := [name for name in targets.RACE if name in names]:
            race.run("-".join(parts), [row for part in parts for row in targets.RACE[part]], [], options)
        for name in names:
            if name in CASES:
                _run(name, options)
    except (Failure, OSError) as failure:
        say(f"error: {failure}")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _run(name: str, options: Options) -> None:
    match name:
        case "race":
            race.run(name, [row for rows in targets.RACE.values() for row in rows], targets.RACE_EXTRAS, options)
        case "quick":
            race.run(name, targets.QUICK, targets.QUICK_EXTRAS, options)
        case "soak":
            soak.run(options)
        case "paths":
            paths.run(options)
        case "sessions":
            sessions.run(options)
        case "streams":
            streams.run(options)
        case "instructions":
            instructions.run(options)
        case "revocations":
            importlib.import_module("revocations").main()
        case "directory":
            importlib.import_module("directory").main()
        case "django":
            importlib.import_module("django_queries").main()


def _arguments() -> tuple[list[str], Options]:
    cases = "".join(f"  {name:14}{summary}\n" for name, summary in CASES.items())
    parts = textwrap.fill(", ".join(targets.RACE), 78, initial_indent="  ", subsequent_indent="  ")
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Measures Tollgate on loopback. TOLLGATE_BIN names a binary in place of the release build.",
        epilog=f"cases:\n{cases}\nparts of the race, to run alone:\n{parts}\n\n"
        "example:\n  benches/run cached tls --rounds 3\n\n"
        "The exit status is 1 if a run had errors. A missed target is a result, not an error.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", default=["race"], metavar="CASE")
    parser.add_argument("--rounds", type=positive, help=f"times each run is repeated (race: {race.ROUNDS})")
    parser.add_argument("--seconds", type=positive, help=f"length of a run (race: {race.SECONDS})")
    default_output = tools.ROOT / "target" / "bench"
    parser.add_argument("--output", type=Path, default=default_output, help="for tables and charts (target/bench)")
    given = parser.parse_args()
    for name in given.cases:
        if name not in CASES and name not in targets.RACE:
            parser.error(f"no case is named {name}; choose from {', '.join([*CASES, *targets.RACE])}")
    return given.cases, Options(given.output, given.rounds, given.seconds)


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
