"""`darecache demo`."""

from typing import Annotated

import typer

from darecache.flags.cache import DAMAGE_HELP, POLICY_SECTION, DamageFlag, MissTargetFlag
from darecache.flags.groups import parsed
from darecache.help import HelpPage
from darecache.output import JsonFlag
from flashemu.damage import QUADRATIC
from flashemu.damage_spec import parse_damage
from flashemu.parsing.errors import InputError
from policies.registry import Feature, names_with
from policies.settings import PolicySettings

_DEFAULT_MISS_TARGET = 0.3
_CONTENDERS = names_with(Feature.OBJECTIVE)

HELP = HelpPage(
    example="--keep-running",
    first=("--keep-running", "--requests"),
    texts={
        "--damage": f"{DAMAGE_HELP} It applies to the second part. [default: quadratic]",
        "--miss-target": "The miss ratio to aim for in the second part.",
    },
)


def demo(
    policy: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help=f"The policy for the second part: {' or '.join(_CONTENDERS)}.",
            rich_help_panel=POLICY_SECTION,
        ),
    ] = PolicySettings.name,
    damage: DamageFlag = None,
    miss_target: MissTargetFlag = _DEFAULT_MISS_TARGET,
    requests: Annotated[
        int,
        typer.Option(
            metavar="N", min=100, max=10**7, help="How many requests to send to each cache."
        ),
    ] = 20_000,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="The seed for the traffic.")] = 0,
    keep_running: Annotated[
        bool,
        typer.Option(
            "--keep-running",
            help="Afterwards, leave a cache running under load so that you can watch its status "
            "page.",
        ),
    ] = False,
    json: JsonFlag = False,
) -> None:
    """See the cache at work on generated traffic, with nothing to set up.

    The first part runs the defaults of `serve` beside LRU, and counts the bytes that each sends to
    the real disk. The second part compares their wear in the research paper's model of flash.
    """
    from darecache.demo.show import run_demo

    if policy not in _CONTENDERS:
        raise InputError(f"--policy: the demo sets {' or '.join(_CONTENDERS)} against LRU")
    curve = parsed("--damage", parse_damage, damage) or QUADRATIC
    settings = PolicySettings(name=policy, curve=curve, miss_target=miss_target, seed=seed)
    run_demo(settings, requests, keep_running=keep_running, json=json)
