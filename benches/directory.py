"""What it costs to watch many users: PostgreSQL's CPU time, and the gateway's memory.

Run it as `benches/run directory`. DIRECTORY_USERS sets other counts than 50000,500000.
"""

import json
import os
import random
import secrets
import time
from pathlib import Path

import jwt
from django_queries import Postgres
from harness import Failure, Gateway, Lab, Wrk, markdown_table, say
from harness.report import machine

SECRET = secrets.token_hex(32)
WATCH_SECONDS = 24
# The default `refresh`, and the time that one request may take.
REFRESH_SECONDS, SLACK_SECONDS = 5, 0.5

# Django's tables and indexes. Each user is in two of 20 groups, and each group has 10 of 200 permissions.
TABLES = """
DROP SCHEMA public CASCADE; CREATE SCHEMA public;
CREATE TABLE auth_user (id integer PRIMARY KEY, password varchar(128), last_login timestamptz, is_superuser bool,
    username varchar(150) UNIQUE, first_name varchar(150), last_name varchar(150), email varchar(254), is_staff bool,
    is_active bool, date_joined timestamptz);
CREATE TABLE django_content_type (id integer PRIMARY KEY, app_label varchar(100));
CREATE TABLE auth_permission (id integer PRIMARY KEY, content_type_id integer, codename varchar(100));
CREATE TABLE auth_group (id integer PRIMARY KEY, name varchar(150) UNIQUE);
CREATE TABLE auth_group_permissions (id bigserial PRIMARY KEY, group_id integer, permission_id integer,
    UNIQUE (group_id, permission_id));
CREATE TABLE auth_user_groups (id bigserial PRIMARY KEY, user_id integer, group_id integer, UNIQUE (user_id, group_id));
CREATE TABLE auth_user_user_permissions (id bigserial PRIMARY KEY, user_id integer, permission_id integer,
    UNIQUE (user_id, permission_id));
CREATE INDEX ON auth_user_groups (user_id); CREATE INDEX ON auth_user_groups (group_id);
CREATE INDEX ON auth_user_user_permissions (user_id);
INSERT INTO auth_user SELECT n, repeat('x', 88), now(), n <= 5, 'user' || n, 'First', 'Last',
    'user' || n || '@example.com', n <= 50, true, now() FROM generate_series(1, {rows}) n;
INSERT INTO django_content_type SELECT n, 'app' || n FROM generate_series(0, 9) n;
INSERT INTO auth_permission SELECT n, n % 10, 'change_model' || n FROM generate_series(0, 199) n;
INSERT INTO auth_group SELECT n, 'group' || n FROM generate_series(0, 19) n;
INSERT INTO auth_group_permissions (group_id, permission_id) SELECT n / 10, n FROM generate_series(0, 199) n;
INSERT INTO auth_user_groups (user_id, group_id) SELECT id, n FROM auth_user, unnest(ARRAY[0, 1 + id % 19]) n;
"""

RULES = {
    "none": {},
    "a group": {"require": {"claims": {"groups": "group0"}}},
    "a group and a permission": {"require": {"claims": {"groups": "group0", "permissions": "app0.change_model0"}}},
}


def main() -> None:
    counts = [int(count) for count in os.environ.get("DIRECTORY_USERS", "50000,500000").split(",")]
    # The users in use, and the rows of the table.
    sizes = [(counts[0], counts[0]), *((in_use, count) for count in counts[1:] for in_use in (counts[0], count))]
    results = []
    with Lab() as lab:
        database = Postgres(lab)
        for in_use, rows in sizes:
            say(f"{in_use:,} users in use, of {rows:,}")
            database.sql(TABLES.format(rows=rows))
            database.sql("VACUUM ANALYZE")
            database.sql("CHECKPOINT")
            users = random.Random(1).sample(range(1, rows + 1), in_use)
            tokens = lab.folder() / "tokens"
            tokens.write_text("".join(f"{token_of(user)}\n" for user in users))
            for rule in RULES if in_use == counts[0] else ["none"]:
                results.append([f"{in_use:,} of {rows:,}", rule, *measure(lab, database, rule, users, tokens)])
                say(" | ".join(results[-1]))
    head = ["Users in use", "Route's rule", "PostgreSQL, of a core", "Memory for each", "A deactivation counted after"]
    print(markdown_table(head, results))
    print(f"\n{machine(['tollgate'])} PostgreSQL {database.version}.")


def measure(lab: Lab, database: Postgres, rule: str, users: list[int], tokens: Path) -> list[str]:
    url = f"postgres://gateway@127.0.0.1:{database.port}/postgres"
    settings = {
        "upstreams": {"app": lab.upstream.url},
        "issuers": {"app": {"secret": SECRET, "users": {"database": url}}},
        "routes": [{"path": "/", **RULES[rule]}],
        # Room for every token.
        "limits": {"token_cache": "2GiB"},
    }
    with lab.gateway("".join(f"{key}: {json.dumps(value)}\n" for key, value in settings.items())) as gateway:
        warm_up = lab.folder() / "tokens"
        warm_up.write_text(f"{token_of(users[0])}\n")
        Wrk(gateway, warm_up, requests=1000).run()
        baseline = gateway.resident_bytes()
        Wrk(gateway, tokens, requests=len(users) + 500).run()
        time.sleep(REFRESH_SECONDS)

        began, cpu = time.monotonic(), cpu_seconds(database)
        time.sleep(WATCH_SECONDS)
        share = (cpu_seconds(database) - cpu) / (time.monotonic() - began)
        memory = (gateway.resident_bytes() - baseline) / len(users)
        metrics = gateway.metrics()
        held = [metrics['tollgate_directory_users{issuer="app"}'], metrics["tollgate_token_cache_entries"]]
        if held != [len(users)] * 2:
            raise Failure(f"of {len(users):,} users and tokens, the gateway holds {held}")
        return [f"{share:.1%}", f"{memory:,.0f} bytes", f"{time_deactivation(gateway, database, users[-1]):.1f} s"]


def cpu_seconds(database: Postgres) -> float:
    """Of the server and all its processes, those that have ended too. Each has a session of its own."""
    server = database.server.pid
    children = Path(f"/proc/{server}/task/{server}/children").read_text().split()
    ended = Path(f"/proc/{server}/stat").read_text().rpartition(")")[2].split()[13:15]
    running = sum(time.clock_gettime(~int(pid) << 3 | 2) for pid in [str(server), *children])
    return running + sum(map(int, ended)) / os.sysconf("SC_CLK_TCK")


def time_deactivation(gateway: Gateway, database: Postgres, user: int) -> float:
    token = token_of(user)
    database.sql(f"UPDATE auth_user SET is_active = false WHERE id = {user}")
    began = time.monotonic()
    while gateway.get("/", token)[0] == 200:
        if time.monotonic() - began > REFRESH_SECONDS + SLACK_SECONDS:
            raise Failure("a deactivated user still passes after `refresh`")
        time.sleep(0.05)
    took = time.monotonic() - began
    database.sql(f"UPDATE auth_user SET is_active = true WHERE id = {user}")
    return took


def token_of(user: int) -> str:
    return jwt.encode({"sub": str(user), "jti": f"{user:032}", "iat": 1_700_000_000, "exp": 4_000_000_000}, SECRET)
