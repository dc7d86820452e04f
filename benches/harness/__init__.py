"""The load-test harness. A case of its own needs only the names below:

with Lab() as lab:
    tokens = token_file("RS256")
    with lab.gateway(race_yaml(lab.upstream.port)) as gateway:
        print(Wrk(gateway, tokens).run(3).cpu_per_request)
    with lab.gateway(race_yaml(lab.upstream.port), callgrind=True) as gateway:
        print(instructions_per_request(gateway, tokens))
"""

from .callgrind import instructions_per_request
from .contenders import race_yaml
from .lab import Gateway, Lab
from .load import Load, Wrk
from .process import Server, free_port
from .progress import Failure, say
from .report import markdown_table
from .tokens import issuer_settings, mint, token_file

__all__ = [
    "Failure",
    "Gateway",
    "Lab",
    "Load",
    "Server",
    "Wrk",
    "free_port",
    "instructions_per_request",
    "issuer_settings",
    "markdown_table",
    "mint",
    "race_yaml",
    "say",
    "token_file",
]
