"""A scratch folder with the app running in it, and the means to start servers there."""

import contextlib
import functools
import json
import re
import resource
import secrets
import tempfile
from pathlib import Path
from typing import Self

from . import keys, tools
from .process import CONTENDER_CORE, LOAD_CORE, Server, free_port, request

REPLY_BYTES = 100
LARGE_REPLY_BYTES = 1 << 20


class Gateway(Server):
    """A running Tollgate. Top-level keys that `yaml` leaves out get the benchmark's values."""

    def __init__(self, binary: str, yaml: str, *, folder: Path, core: int, tls: bool, callgrind: bool) -> None:
        port = free_port()
        self.admin_port = free_port()
        self.admin_token = secrets.token_hex(32)
        listener: dict[str, object] = {"address": f"127.0.0.1:{port}"}
        if tls:
            certificate, key = keys.certificate()
            listener["tls"] = {"cert": str(certificate), "key": str(key)}
        settings = {
            "listen": [listener],
            "admin": {"listen": f"127.0.0.1:{self.admin_port}", "token": self.admin_token},
            "workers": 1,
            "log": {"access": False},
        }
        given = re.findall(r"^(\w+):", yaml, re.MULTILINE)
        if "listen" in given or "admin" in given:
            raise ValueError("leave `listen` and `admin` to the harness, which picks free ports")
        added = "".join(f"{name}: {json.dumps(value)}\n" for name, value in settings.items() if name not in given)
        (folder / "gateway.yaml").write_text(f"{yaml}\n{added}")

        command = [binary, "serve", "-c", "gateway.yaml"]
        if callgrind:
            command = [tools.find("valgrind"), "--tool=callgrind", "--callgrind-out-file=callgrind.out", *command]
        super().__init__("Tollgate", command, folder=folder, port=port, core=core, tls=tls)
        self.wait_until(lambda: self.admin("GET", "/readyz")[0] == 200)

    def admin(self, method: str, path: str, body: object = None) -> tuple[int, bytes]:
        """A request to the admin listener, with `body` as JSON."""
        headers = {"Authorization": f"Bearer {self.admin_token}", "Content-Type": "application/json"}
        return request(self.admin_port, method, path, headers, None if body is None else json.dumps(body).encode())

    def metrics(self) -> dict[str, float]:
        """Each series, by its name and labels as they are printed."""
        lines = self.admin("GET", "/metrics")[1].decode().splitlines()
        series = (line.rpartition(" ") for line in lines if line and not line.startswith("#"))
        return {name: float(value) for name, _, value in series}


class Lab:
    """Leaving the `with` block stops every server that was started here, and removes the folder."""

    def __init__(self, binary: str | None = None) -> None:
        """Gateways run `binary`, if one is given, in place of the usual one."""
        self._binary = binary

    def __enter__(self) -> Self:
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        self._cleanup = contextlib.ExitStack()
        self._root = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="tollgate-bench-")))
        # Started by root, nginx serves files as another user.
        self._root.chmod(0o711)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._root))

    @functools.cached_property
    def upstream(self) -> Server:
        """The app: 100 bytes for any path, but for `/api/r0/large` and `/api/r0/whoami`."""
        folder, port = self.folder(), free_port()
        large_reply = self._root / "large"
        large_reply.write_bytes(secrets.token_bytes(LARGE_REPLY_BYTES))
        large_reply.chmod(0o644)
        settings = fill("upstream.conf", folder=folder, port=port, reply="x" * REPLY_BYTES, large_reply=large_reply)
        return self.nginx("the app", settings, folder=folder, port=port, core=LOAD_CORE)

    @functools.cached_property
    def redis(self) -> Server:
        port = free_port()
        command = [tools.find("redis-server"), "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        return self.start("Redis", command, folder=self.folder(), port=port, core=LOAD_CORE)

    def gateway(self, yaml: str, *, core: int = CONTENDER_CORE, tls: bool = False, callgrind: bool = False) -> Gateway:
        """Starts Tollgate and waits until it is ready. Use it in a `with` block to stop it early."""
        binary = self._binary or tools.find("tollgate")
        gateway = Gateway(binary, yaml, folder=self.folder(), core=core, tls=tls, callgrind=callgrind)
        return self._cleanup.enter_context(gateway)

    def nginx(self, name: str, settings: str, *, folder: Path, port: int, core: int, tls: bool = False) -> Server:
        (folder / "nginx.conf").write_text(settings)
        command = [tools.find("nginx"), "-e", "stderr", "-p", str(folder), "-c", "nginx.conf"]
        return self.start(name, command, folder=folder, port=port, core=core, tls=tls)

    def start(self, name: str, command: list[str], *, folder: Path, port: int, core: int, tls: bool = False) -> Server:
        return self._cleanup.enter_context(Server(name, command, folder=folder, port=port, core=core, tls=tls))


def fill(template: str, **values: object) -> str:
    """A file from benches/peers, with each `{{name}}` replaced."""
    text = (tools.BENCHES / "peers" / template).read_text()
    return re.sub(r"\{\{(\w+)\}\}", lambda name: str(values[name[1]]), text)
