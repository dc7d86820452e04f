"""A request with a session cookie, beside one with a cached bearer token."""

import base64
import contextlib
import hashlib
import http.client
import sqlite3
import statistics
from pathlib import Path

from .. import tokens
from ..callgrind import instructions_per_request
from ..contenders import race_yaml
from ..lab import Gateway, Lab
from ..load import Wrk, wrk_in_turns
from ..progress import Failure, say
from ..report import machine, markdown_table, publish, spread
from . import Options

PASSWORD = "benchmark"
USERS = range(1, tokens.USERS + 1)


def run(options: Options) -> None:
    with Lab() as lab:
        folder, bearer_yaml = lab.folder(), race_yaml(lab.upstream.port)
        settings = f"{{users: {{database: 'sqlite:{_user_table(folder)}'}}, login: form}}"
        session_yaml = bearer_yaml.replace(tokens.issuer_settings(), settings)
        session_yaml += "\nsessions: {secret: a-secret-for-the-benchmark-that-is-long-enough}\n"
        with lab.gateway(session_yaml) as gateway:
            cookies = folder / "cookies"
            cookies.write_text("".join(f"{_log_in(gateway, user)}\n" for user in USERS))
        sides = [(bearer_yaml, tokens.token_file()), (session_yaml, cookies)]

        cpu = []
        for turn in range(options.rounds or 5):
            say(f"[round {turn + 1}] tokens and sessions take turns")
            with contextlib.ExitStack() as stack:
                jobs = [Wrk(stack.enter_context(lab.gateway(yaml)), file) for yaml, file in sides]
                for job in jobs:
                    Wrk(job.server, job.tokens, requests=2 * tokens.USERS).run()
                cpu.append([load.cpu_per_request for load in wrk_in_turns(jobs, options.seconds or 2)])
        say("counting instructions under callgrind")
        counts = []
        for yaml, file in sides:
            with lab.gateway(yaml, callgrind=True) as gateway:
                counts.append(instructions_per_request(gateway, file))

    rows = [_row("CPU, µs", cpu), _row("Instructions", [counts])]
    publish(
        options.output / "sessions.md",
        markdown_table(["For a request", "Bearer token, RS256", "Session", "Ratio"], rows),
        "The race's set-up, with 1,000 users who logged in on the password page. " + machine(["tollgate", "valgrind"]),
    )


def _row(name: str, pairs: list[list[float]]) -> list[str]:
    bearer, session = zip(*pairs, strict=True)
    ratios = [cookie / token for token, cookie in pairs]
    extremes = f" ({min(ratios):.2f} to {max(ratios):.2f})" if len(ratios) > 1 else ""
    return [name, spread(bearer), spread(session), f"{statistics.median(ratios):.2f}×{extremes}"]


def _user_table(folder: Path) -> Path:
    derived = base64.b64encode(hashlib.pbkdf2_hmac("sha256", PASSWORD.encode(), b"salt", 1)).decode()
    rows = [(user, f"user{user}", f"user{user}@example.com", f"pbkdf2_sha256$1$salt${derived}") for user in USERS]
    with contextlib.closing(sqlite3.connect(folder / "users.db")) as database, database:
        database.execute(
            "CREATE TABLE auth_user (id integer PRIMARY KEY, username text, email text, password text,"
            " is_active bool DEFAULT 1, is_staff bool DEFAULT 0, is_superuser bool DEFAULT 0)"
        )
        database.executemany("INSERT INTO auth_user (id, username, email, password) VALUES (?, ?, ?, ?)", rows)
    return folder / "users.db"


def _log_in(gateway: Gateway, user: int) -> str:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", gateway.port, timeout=30)) as connection:
        connection.request("POST", "/.tollgate/login", f"username=user{user}&password={PASSWORD}")
        reply = connection.getresponse()
        if reply.status != 303:
            raise Failure(f"a login got {reply.status}")
        return reply.headers["Set-Cookie"].split(";")[0]
