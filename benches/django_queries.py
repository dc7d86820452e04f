"""What authentication costs a Django app with and without the gateway, and what the directory costs the gateway."""

import json
import os
import secrets
import shutil
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import Failure, Lab, Server, Wrk, free_port, instructions_per_request, markdown_table, say, tools
from harness.process import LOAD_CORE
from harness.report import Target, machine

USERS = 100
REQUESTS = 10_000
REFRESH = "5s"
MOST_ADDED_PERCENT = Target("at most", 5, "%")

# Each preset, and the setting that makes its tokens outlast the run.
LIBRARIES = {"simplejwt": "ACCESS_TOKEN_LIFETIME", "drf-jwt": "JWT_EXPIRATION_DELTA"}
PROJECT = tools.ROOT / "tests" / "django"
PYTHON = str(tools.INSTALLED / "django-new" / "bin" / "python")
SECRET, GATEWAY_KEY = secrets.token_hex(32), secrets.token_hex(32)


def main() -> None:
    run(str(PROJECT / "install"))
    with Lab() as lab:
        database = Postgres(lab)
        sites = [start_django(lab, database, preset) for preset in LIBRARIES]
        queries = [row for site in sites for row in count_queries(lab, database, site)]
        instructions = [count_instructions(lab, site) for site in sites]
    first, rest = f"first {USERS}", f"other {REQUESTS - USERS:,}"
    head = ["Library", "Checked by", "App's queries", f"Gateway's, {first}", f"Gateway's, {rest}", "Time", "p50", "p99"]
    print(markdown_table(head, queries), end="\n\n")
    head = ["Preset", "No `users`", "With `users`", "With the refresh counted in", f"`users` adds {MOST_ADDED_PERCENT}"]
    print(markdown_table(head, instructions))
    print(f"\n{machine(['tollgate', 'valgrind'])} PostgreSQL {database.version}.")


class Postgres:
    """A new server, which counts statements by role. The app and the gateway have a role each."""

    def __init__(self, lab: Lab) -> None:
        found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *map(Path, filter(None, [shutil.which("initdb")]))]
        if not found:
            raise Failure("PostgreSQL is missing; install it (on Debian, the package postgresql)")
        self.programs, self.port, folder = found[0].parent, free_port(), lab.folder()
        as_owner = []
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            shutil.chown(folder, "postgres")
            as_owner = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
        data = f"--pgdata={folder / 'data'}"
        run(*as_owner, str(self.programs / "initdb"), data, "--auth=trust", "--username=postgres", "--encoding=UTF8")
        options = ["-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        command = [
            *as_owner,
            str(self.programs / "postgres"),
            *options,
            "--shared_preload_libraries=pg_stat_statements",
        ]
        self.server = lab.start("PostgreSQL", command, folder=folder, port=self.port, core=LOAD_CORE)
        self.server.wait_until(lambda: "ready to accept connections" in self.server.last_words())
        self.version = self.sql("SHOW server_version").split()[0]
        self.sql("CREATE EXTENSION pg_stat_statements")
        self.sql("CREATE ROLE app LOGIN; CREATE ROLE gateway LOGIN IN ROLE pg_read_all_data")

    def sql(self, statement: str) -> str:
        address = f"postgres://postgres@127.0.0.1:{self.port}/postgres"
        return run(str(self.programs / "psql"), "--no-psqlrc", "--tuples-only", "--command", statement, address)

    def statements(self, role: str) -> int:
        """Less the settings that go in the same message as each of the gateway's queries."""
        counted = f"userid = '{role}'::regrole AND query NOT LIKE 'SET LOCAL %'"
        return int(self.sql(f"SELECT coalesce(sum(calls), 0) FROM pg_stat_statements WHERE {counted}"))


@dataclass(frozen=True)
class Site:
    preset: str
    app: Server
    tokens: Path
    database_url: str

    def yaml(self, refresh: str | None) -> str:
        """The issuer and the route. Without a `refresh`, there is no directory."""
        issuer: dict[str, object] = {"preset": self.preset, "secret": SECRET}
        if refresh:
            claims = ["username", "email", "is_staff", "is_superuser", "groups", "permissions"]
            times = {"refresh": refresh, "max_stale": "1day"}
            issuer["users"] = {"database": self.database_url, "blacklist": True, "claims": claims, **times}
        return f"issuers: {{app: {json.dumps(issuer)}}}\nroutes: [{{path: /}}]\n"


def start_django(lab: Lab, database: Postgres, preset: str) -> Site:
    say(f"Starting Django with {preset}")
    name, folder, port = preset.replace("-", "_"), lab.folder(), free_port()
    database.sql(f"CREATE DATABASE {name} OWNER app")
    # A connection that is kept open is the library's best case.
    connection = {"HOST": "127.0.0.1", "PORT": database.port, "NAME": name, "USER": "app", "CONN_MAX_AGE": None}
    variables = {
        "PYTHONPATH": PROJECT,
        "DJANGO_SETTINGS_MODULE": "project.settings",
        "LIBRARY": preset,
        "LIBRARY_SETTINGS": json.dumps({LIBRARIES[preset]: 86_400}),
        "DATABASE": json.dumps({"ENGINE": "django.db.backends.postgresql", **connection}),
        "JWT_SECRET": SECRET,
        "TOLLGATE_KEY": GATEWAY_KEY,
    }
    python = ["env", *(f"{variable}={value}" for variable, value in variables.items()), PYTHON, "-m"]
    tokens = folder / "tokens"
    tokens.write_text(run(*python, "project.crowd", str(USERS)))
    gunicorn = [*python, "gunicorn", "--no-control-socket", "--bind", f"127.0.0.1:{port}", "project.wsgi"]
    app = lab.start("Django", gunicorn, folder=folder, port=port, core=LOAD_CORE)
    return Site(preset, app, tokens, f"postgres://gateway@127.0.0.1:{database.port}/{name}")


def count_queries(lab: Lab, database: Postgres, site: Site) -> Iterator[list[str]]:
    """The same view, behind the library's authentication class and behind the gateway's."""
    yield [site.preset, "the library", *send_all(database, site.app, site.tokens, "/library/me/")]
    yaml = (
        f"upstreams: {{app: {{servers: '{site.app.url}', headers: {{X-Gateway-Key: {{secret: '{GATEWAY_KEY}'}}}}}}}}\n"
        "headers: {X-User-Id: user, X-User-Name: {claim: username}, X-User-Email: {claim: email},\n"
        "  X-User-Staff: {claim: is_staff}, X-User-Superuser: {claim: is_superuser}}\n"
    )
    with lab.gateway(yaml + site.yaml(REFRESH)) as gateway:
        yield [site.preset, "the gateway", *send_all(database, gateway, site.tokens, "/gateway/me/")]


def send_all(database: Postgres, server: Server, tokens: Path, path: str) -> list[str]:
    say(f"Sending {REQUESTS:,} requests to {server.name}")
    database.sql("SELECT pg_stat_statements_reset()")
    started = time.monotonic()
    for number, token in enumerate(tokens.read_text().split()):
        status, body = server.get(path, token)
        if status != 200 or json.loads(body)["name"] != f"user{number}":
            raise Failure(f"{server.name} answered user{number} with {status} {body!r}")
    at_first_sight = database.statements("gateway")
    load = Wrk(server, tokens, requests=REQUESTS - USERS, connections=1, path=path).run()
    counts = [database.statements("app"), at_first_sight, database.statements("gateway") - at_first_sight]
    latencies = [f"{load.latency[percentile] / 1000:.2f} ms" for percentile in ("p50", "p99")]
    return [*(f"{count:,}" for count in counts), f"{time.monotonic() - started:.0f} s", *latencies]


def count_instructions(lab: Lab, site: Site) -> list[str]:
    """The tokens carry `email`, so that the app is sent the same headers with the directory and without.

    The refresh costs by the second, not by the request, so its share depends on how fast callgrind runs here.
    One count therefore has no refresh fall within it, and the other shows the two together.
    """
    counts = []
    for refresh in (None, "1hour", REFRESH):
        say(f"Counting instructions for {site.preset}, with {f'refresh: {refresh}' if refresh else 'no directory'}")
        with lab.gateway(f"upstreams: {{app: '{lab.upstream.url}'}}\n{site.yaml(refresh)}", callgrind=True) as gateway:
            counts.append(instructions_per_request(gateway, site.tokens))
    added = [(count / counts[0] - 1) * 100 for count in counts[1:]]
    cells = [f"{count:,.0f} ({percent:+.1f}%)" for count, percent in zip(counts[1:], added, strict=True)]
    return [site.preset, f"{counts[0]:,.0f}", *cells, MOST_ADDED_PERCENT.verdict(added[0])]


def run(*command: str) -> str:
    done = subprocess.run(command, cwd="/", capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise Failure(f"a step of the set-up failed:\n{done.stderr.strip()}")
    return done.stdout
