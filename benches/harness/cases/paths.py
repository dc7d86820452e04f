"""What an odd path costs before authentication, beside a plain one of the same length."""

import http.client

from ..callgrind import instructions_of
from ..lab import Gateway, Lab
from ..progress import Failure, say
from ..report import machine, markdown_table, publish
from . import Options

YAML = """
upstreams: {app: 'http://127.0.0.1:1'}
issuers: {app: {secret: a-secret-for-the-benchmark-that-is-long-enough}}
routes:
  - {path: /}
  - {path: /admin}
  - {path: /api/admin}
  - {path: '/files/{name}'}
  - {path: '/users/{id}', require: {params: {id: user}}}
"""

LENGTHS = [50, 120, 1200, 8000, 60000]
# Short paths are sent more often, so that background work does not count.
BYTES_SENT = 60000

# A start, a part that is repeated to fill the length, and an end.
PLAIN = ("/x", "/a", "")
ODD = [
    ("/x", "/a", "%2F%5C%2E%3B//./x"),
    ("/files", "/a", "/../%2F%5C%2E%3B//./x"),
    ("/", "a;b%2F..%5C%2e%3B\\/", ""),
    ("/", "/", "a;%2e\\"),
    ("/files/x", "%0A", ""),
    ("/files/x;", "%2e", "%2F%5C"),
    ("/files/x;", ".", "%2F%5C%3B%00"),
    ("/files/x", "%C3%A9", ";%2F%5C%3B%00"),
    ("/users/7", "%20", "/..%2e;%2F%5C%3B\\"),
    ("/.json%5C", "/", ".json"),
    ("/.json", "//;", "filesAdmin"),
    ("/%C3%A9%3B/x%2F", "%C3%A9/", "%0A%5Cusers.json/"),
    ("/Admin%2F/", "%2e..", ".json;.json//%5Ca"),
    ("/%2F%C3%A9/", "../////", "7%00%2Fxadmina/admin"),
    ("/users/%2e.%2F;%C3%A9x", ".json%2F/", "..%C3%A9/ausers%0A"),
    ("/%3B/%C3%A9./%C3%A9\\", "x", ".json/users/../%C3%A9/\\s"),
    ("/.json7", ";%3B", "%5C..s"),
    ("/%5C7/..", "/", "%C3%A9/%20."),
    ("/files/x%2F;\\", "/.", "/%2e%2e"),
]


def run(options: Options) -> None:
    rows = []
    with Lab() as lab, lab.gateway(YAML, callgrind=True) as gateway:
        for length in LENGTHS:
            say(f"counting instructions for paths of {length} bytes")
            plain = _cost(gateway, PLAIN, length)
            cost, shape = max((_cost(gateway, shape, length), shape) for shape in ODD)
            rows.append([f"{length:,}", f"{plain:,.0f}", f"{cost:,.0f}", f"{cost / plain:.1f}", "`{}({})*{}`".format(*shape)])
    publish(
        options.output / "paths.md",
        markdown_table(["Bytes", "Plain", "Dearest odd", "Ratio", "Which"], rows),
        "User-space instructions for a request with a method override and no token, on an open connection. "
        + machine(["tollgate", "valgrind"]),
    )


def _cost(gateway: Gateway, shape: tuple[str, str, str], length: int) -> float:
    start, repeated, end = shape
    path = start + repeated * ((length - len(start) - len(end)) // len(repeated)) + end
    connection = http.client.HTTPConnection("127.0.0.1", gateway.port, timeout=120)

    def send(times: int) -> None:
        for _ in range(times):
            # The override has the path matched twice.
            connection.request("GET", path, headers={"X-HTTP-Method-Override": "POST"})
            reply = connection.getresponse()
            reply.read()
            if reply.status not in (400, 401):
                raise Failure(f"a path of the form {shape} got {reply.status}")

    send(2)
    requests = min(max(BYTES_SENT // length, 5), 300)
    cost = instructions_of(gateway, lambda: send(requests)) / requests
    connection.close()
    return cost
