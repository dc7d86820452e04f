"""A profile-guided build: the compiler watches a gateway at work, and lays the code out for what it saw."""

import re
import shutil
from pathlib import Path

from .. import tokens, tools
from ..contenders import TOLLGATE, Setup, running
from ..lab import Lab
from ..load import Wrk, flood, h2load
from ..process import CONTENDER_CORE, Server
from ..progress import Failure, say

FOLDER = tools.ROOT / "target" / "pgo"

# Code that no training reaches is compiled for size, so the traffic is wider than the race's.
SETUPS = [
    Setup(TOLLGATE),
    Setup(TOLLGATE, "HS256", access_log=True),
    Setup(TOLLGATE, "ES256", routes=1000, redis=True),
    Setup(TOLLGATE, tls=True, access_log=True),
]
BROWSER_FIELDS = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Accept: application/json, text/plain, */*",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Language: en-GB,en;q=0.5",
    "Cookie: csrftoken=0123456789abcdef0123456789abcdef; theme=dark",
    "Origin: https://app.example.com",
    "Sec-Fetch-Site: same-site",
    "X-Requested-With: XMLHttpRequest",
]


def build() -> str:
    merger, counts = _find_merger(), FOLDER / "raw"
    say("[1/3] Building a gateway that counts its branches")
    counting = _build(f"-Cprofile-generate={counts}")
    shutil.rmtree(counts, ignore_errors=True)
    with Lab(counting) as lab:
        for setup in SETUPS:
            say(f"[2/3] Training: {setup}")
            with running(lab, setup, CONTENDER_CORE) as gateway:
                _train(gateway, setup)
    profile = FOLDER / "merged.profdata"
    tools.run(merger, "merge", "--output", str(profile), str(counts))
    say("[3/3] Building with the profile")
    binary = str(shutil.copy(_build(f"-Cprofile-use={profile}"), FOLDER))
    say(f"Written to {binary}")
    return binary


def _train(gateway: Server, setup: Setup) -> None:
    users, token = setup.token_file(), tokens.mint(setup.algorithm)
    Wrk(gateway, users, requests=100_000, routes=setup.routes).run()
    Wrk(gateway, users, requests=30_000, routes=setup.routes, connections=1).run()
    Wrk(gateway, users, requests=500, path="/api/r0/large", connections=16).run()
    Wrk(gateway, tokens.token_file(setup.algorithm, 5000, tokens.USERS + 1), requests=5000).run()

    body = gateway.folder / "body.json"
    body.write_text(f'{{"text": "{"x" * 2000}"}}')
    browser = [f"--header={field}" for field in BROWSER_FIELDS]
    for version in (["--h1"], ["--max-concurrent-streams=8"]):
        h2load(gateway, token, "/api/r1/items/42?page=2", 20_000, [*version, *browser])
        h2load(gateway, token, "/api/r1/Items.json", 10_000, [*version, *browser, f"--data={body}"])
    h2load(gateway, token, "/api/r1/items", 1000, ["--h1", "--header=Connection: close"])
    with flood(gateway, tokens.forged_file(setup.algorithm, tokens.USERS)):
        h2load(gateway, token, "/api/r1/items", 1000, ["--h1"])


def _build(flag: str) -> str:
    # With a target named, build scripts are compiled without the flag.
    return tools.build_tollgate("--target", _of_rustc("host: (.+)"), "--target-dir", str(FOLDER), rust_flag=flag)


def _find_merger() -> str:
    """`llvm-profdata` must be of the compiler's own LLVM."""
    libraries = Path(tools.run("rustc", "--print", "target-libdir").strip())
    if (from_rustup := libraries.with_name("bin") / "llvm-profdata").exists():
        return str(from_rustup)
    major = _of_rustc(r"LLVM version: (\d+)")
    try:
        return tools.from_debian(f"llvm-profdata-{major}", f"llvm-{major}")
    except Failure as failure:
        raise Failure(f"{failure}. `rustup component add llvm-tools` also provides it") from failure


def _of_rustc(pattern: str) -> str:
    if found := re.search(pattern, tools.run("rustc", "-vV")):
        return found[1]
    raise Failure(f"`rustc -vV` has no line like `{pattern}`")
