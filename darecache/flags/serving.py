"""The flags of `serve`, and how they join the configuration file and the environment."""

import dataclasses
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from os.path import exists, isfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from darecache.flags.cache import CacheFlags
from darecache.flags.device import DeviceFlags
from flashemu.damage import NAMED_CURVES, QUADRATIC, DamageCurve
from flashemu.parsing.errors import InputError
from policies.registry import Feature, supports

if TYPE_CHECKING:
    from flashemu.settings import NandSettings
    from policies.settings import PolicySettings
    from proxy.config.layers import Layer
    from proxy.config.merge import Configuration
    from proxy.service.settings import ServiceSettings

_SECTION = "HTTP and administration"
_OBJECTIVES = ("miss_target", "miss_price", "lifetime")


def _option(metavar: str, help_text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help_text, rich_help_panel=_SECTION)


@dataclass(frozen=True)
class ServingFlags:
    origin: Annotated[
        list[str] | None,
        _option(
            "URL", "The site to cache. Repeat this to name fallbacks, which are tried in order."
        ),
    ] = None
    listen: Annotated[
        str | None,
        _option(
            "HOST:PORT",
            "Where clients connect. Port 0 picks a free port. [default: 127.0.0.1:8080]",
        ),
    ] = None
    admin: Annotated[
        str | None,
        _option(
            "HOST:PORT",
            "Where metrics, the status page and purging are served. [default: 127.0.0.1:9180]",
        ),
    ] = None
    flash: Annotated[
        Path | None,
        _option(
            "FILE",
            "The image file that holds the cache. Without this, it is kept under "
            "~/.cache/darecache.",
        ),
    ] = None
    default_lifetime: Annotated[
        str | None,
        _option(
            "DURATION", "How long a response stays fresh if the origin does not say. [default: 0]"
        ),
    ] = None
    preserve_host: Annotated[
        bool | None,
        typer.Option(
            rich_help_panel=_SECTION,
            help="Send the client's Host header to --origin. Otherwise the origin gets its own "
            "name.",
        ),
    ] = None
    slice_size: Annotated[
        str | None,
        _option(
            "SIZE",
            "Fetch and store large objects in slices of this size, or whole if it is 0. "
            "[default: 1MiB]",
        ),
    ] = None
    access_log: Annotated[
        Path | None,
        _option("FILE", "Log each request to this file, which `advise` and `compare` can read."),
    ] = None
    admin_token: Annotated[
        str | None,
        _option(
            "TOKEN",
            "The token that a purge or a reload must present. DARECACHE_ADMIN_TOKEN is "
            "safer, because other users can see flags.",
        ),
    ] = None
    config: Annotated[
        Path | None,
        _option(
            "FILE",
            "Read settings from this TOML file. DARECACHE_* variables override the file, and "
            "flags override both.",
        ),
    ] = None
    assignments: Annotated[
        list[str] | None,
        _option(
            "KEY=VALUE",
            "Set a key of the configuration file, such as timeouts.drain=30s. This may be "
            "repeated.",
            "--set",
        ),
    ] = None


@dataclass(frozen=True)
class Setup:
    service: "ServiceSettings"
    policy: "PolicySettings"
    device: "NandSettings"
    configuration: "Configuration"


def configuration_model() -> "type[ServiceSettings]":
    """The service's keys, and one for each cache flag and device flag."""
    from pydantic import create_model

    from proxy.service.settings import ServiceSettings

    keys: dict[str, Any] = {
        name: (annotation, None)
        for group in (CacheFlags, DeviceFlags)
        for name, annotation in typing.get_type_hints(group).items()
    }
    return create_model("ConfigurationKeys", __base__=ServiceSettings, **keys)


def configure(
    serving: ServingFlags, cache: CacheFlags, device: DeviceFlags, environment: Mapping[str, str]
) -> Setup:
    from proxy.config import layers
    from proxy.config.merge import Configuration
    from proxy.service.service import SERVING_DEFAULTS

    model = configuration_model()
    flags = vars(serving) | vars(cache) | vars(device)
    path = flags.pop("config") or environment.get(layers.FILE_VARIABLE)
    assignments = flags.pop("assignments") or ()
    configuration = Configuration(
        [
            _file_layer(model, Path(path)) if path else layers.Layer(),
            layers.from_environment(model, environment),
            layers.from_flags(model, flags, assignments),
        ],
        alternatives=_OBJECTIVES,
    )
    keys = configuration.validated(model)
    cache, device = (
        CacheFlags(**_values(keys, CacheFlags)),
        DeviceFlags(**_values(keys, DeviceFlags)),
    )
    with configuration.naming_places():
        policy = cache.settings(SERVING_DEFAULTS)
        nand = device.settings(
            None if cache.capacity is None else policy.capacity_bytes,
            None if cache.damage is None else policy.curve,
            write_budget=cache.budget(),
        )
        nand = dataclasses.replace(nand, default_curve=_curve_for_new_image(policy))
    return Setup(keys, policy, nand, configuration)


def configure_again(
    serving: ServingFlags, cache: CacheFlags, device: DeviceFlags, environment: Mapping[str, str]
) -> Setup:
    from proxy.config.layers import FILE_VARIABLE

    path = serving.config or environment.get(FILE_VARIABLE)
    # A pipe that has been read is empty, which would pass for a file without rules.
    if path and exists(path) and not isfile(path):
        raise InputError(f"{path} is not a regular file, so it cannot be read again")
    return configure(serving, cache, device, environment)


def _curve_for_new_image(policy: "PolicySettings") -> DamageCurve:
    # A price, a plan and DARE-Δ's own numbers are in the units of the paper's curve.
    if policy.miss_price is not None or policy.plan_text or supports(policy.name, Feature.PLAN):
        return QUADRATIC
    return NAMED_CURVES["flat" if policy.write_budget_bytes_per_s else "nand"]


def _file_layer(model: "type[ServiceSettings]", path: Path) -> "Layer":
    from proxy.config.layers import from_file

    layer = from_file(model, path)
    # Like every file that the configuration names, a curve's CSV is looked for beside it.
    damage = layer.values.get("damage")
    if isinstance(damage, str) and damage not in NAMED_CURVES and isfile(path.parent / damage):
        layer.values["damage"] = str(path.parent / damage)
    return layer


def _values(keys: "ServiceSettings", group: Any) -> dict[str, Any]:
    return {field.name: getattr(keys, field.name) for field in dataclasses.fields(group)}
