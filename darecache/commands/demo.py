"""`darecache demo`."""

from typing import Annotated

import typer

from darecache.flags.cache import DamageFlag, MissTargetFlag
from darecache.flags.groups import parsed
from darecache.output import JsonFlag
from flashemu.damage import QUADRATIC
from flashemu.damage_spec import parse_damage
from flashemu.parsing.errors import InputError
from policies.registry import Feature, names_with
from policies.settings import PolicySettings

_DEFAULT_MISS_TARGET = 0.3
_CONTENDERS = names_with(Feature.OBJECTIVE)


def demo(
    policy: Annotated[
        str,
        typer.Option(metavar="NAME", help=f"{' or '.join(_CONTENDERS)}.", rich_help_panel="Cache"),
    ] = PolicySettings.name,
    damage: DamageFlag = None,
    miss_target: MissTargetFlag = _DEFAULT_MISS_TARGET,
    requests: Annotated[
        int, typer.Option(metavar="N", min=100, max=10**7, help="Requests for each policy.")
    ] = 20_000,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="Seed for the traffic.")] = 0,
    keep_running: Annotated[
        bool,
        typer.Option("--keep-running", help="Then keep a loaded proxy and its status page up."),
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Show on live traffic what the real disk is spared, and then the paper's model.

    --policy, --damage and --miss-target apply to the second part; the first uses serve's defaults.
    """
    from darecache.demo.show import run_demo

    if policy not in _CONTENDERS:
        raise InputError(f"--policy: the demo sets {' or '.join(_CONTENDERS)} against LRU")
    curve = parsed("--damage", parse_damage, damage) or QUADRATIC
    settings = PolicySettings(name=policy, curve=curve, miss_target=miss_target, seed=seed)
    run_demo(settings, requests, keep_running=keep_running, json=json)
