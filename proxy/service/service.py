"""A whole running cache: the image, the policy, the HTTP listener and the admin listener."""

import asyncio
import dataclasses
import logging
import math
import os
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Self

from aiohttp import web

from flashemu.damage import Polynomial
from flashemu.disk.budget import WriteBudget
from flashemu.nand import NandDevice, stored_settings
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration
from flashemu.settings import NandSettings
from policies.base import Policy, PolicyStatus
from policies.registry import Feature, build_policy, supports
from policies.settings import PolicySettings
from policies.tiers import TieredPolicy
from proxy.admin.app import build_app
from proxy.admin.guard import Guard, is_loopback
from proxy.admin.running_cache import RunningCache
from proxy.admin.status import StatusBoard
from proxy.client.listener import listening_socket
from proxy.server import CacheServer
from proxy.service.image import ImagePlace, default_image, image_place
from proxy.service.learned_state import LearnedState, SaveSchedule
from proxy.service.reload import Reloader, Setup
from proxy.service.settings import ServiceSettings
from proxy.settings import Address
from proxy.telemetry.access_log import AccessLog

log = logging.getLogger("darecache.service")

SERVING_DEFAULTS = PolicySettings(warm_up_requests=1000)
_DEFAULT_MEMORY_SHARE = 1 / 8
_MOST_DEFAULT_MEMORY_BYTES = 64 * 2**20
_WATCH_EVERY_S = 0.5
_ADMIN_CLOSES_WITHIN_S = 2.0


class Service:
    """Serves from the start of an `async with` block, and drains at its end.

    The capacity and the damage curve are those given in `device` or `policy`, or else the image's.
    A start that fails raises `InputError` or `PolicyError`, and removes any file that it made.
    """

    listen_url: str
    admin_url: str
    image: ImagePlace
    device: NandDevice
    policy: Policy
    server: CacheServer
    board: StatusBoard
    reloader: Reloader

    def __init__(
        self,
        settings: ServiceSettings,
        policy: PolicySettings = SERVING_DEFAULTS,
        device: NandSettings | None = None,
        clock: Callable[[], float] = time.time,
        read_again: Callable[[], Setup] | None = None,
    ) -> None:
        self._read_again = read_again
        self._settings = settings
        self._proxy_settings = settings.for_proxy()
        self._policy_settings = policy
        self._device_settings = _with_policys_choices(device or NandSettings(), policy)
        self._clock = clock
        self._running = AsyncExitStack()

    def check(self) -> None:
        """Raise what a start would, as far as can be told without binding or writing anything."""
        settings = self._settings
        if settings.listen == settings.admin and settings.admin.port:
            raise InputError(f"--admin: {settings.admin} is also the address of --listen")
        _require_writable("--flash", settings.flash)
        _require_writable("--access-log", settings.access_log)
        flash = settings.flash or default_image(self._proxy_settings)
        stored = stored_settings(flash) if flash else None
        asked = self._device_settings
        spec = asked.laid_over(stored, str(flash)) if stored else asked.resolved()
        policy = build_policy(
            dataclasses.replace(
                self._policy_settings, capacity_bytes=spec.capacity_bytes, curve=spec.curve
            )
        )
        # Making a server reads its certificates. This device has no file.
        CacheServer(self._proxy_settings, NandDevice(NandSettings(capacity_bytes=2**20)), policy)

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as running:
            with ExitStack() as on_failure:
                # Before the image, which is slow to open and large to make.
                public = on_failure.enter_context(_listen("--listen", self._settings.listen))
                admin = on_failure.enter_context(_listen("--admin", self._settings.admin))
                cache = self._assemble(running, on_failure)
                await self._serve(cache, public, admin, running)
                on_failure.pop_all()
            self._running = running.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._running.aclose()

    def _assemble(self, running: AsyncExitStack, on_failure: ExitStack) -> RunningCache:
        settings = self._settings
        self.image = running.enter_context(image_place(settings.flash, self._proxy_settings))
        is_new = self._open_image(running, on_failure)
        self.policy = build_policy(
            dataclasses.replace(
                self._policy_settings,
                capacity_bytes=self.device.settings.capacity_bytes,
                curve=self.device.curve,
                device_bytes=self.device.endurance_bytes,
                measure_curve=True,
            )
        )
        access_log = self._open_access_log(running, on_failure)
        self.server = CacheServer(
            self._proxy_settings,
            self.device,
            _with_memory(self.policy, self._policy_settings, self.device.settings.capacity_bytes),
            clock=self._clock,
            on_access=access_log.record if access_log else None,
            purge_journal=self.image.path.with_name(f"{self.image.path.name}.purges"),
        )
        self.reloader = Reloader(settings, self._read_again, self.server, self.policy, self.device)
        self._learned = LearnedState(self.image.path, self.policy, self.server.spend)
        self._saves = SaveSchedule(self.server.now_s())
        # Whoever deleted the image meant to start afresh.
        if not is_new:
            self._learned.restore(self.server.now_s())
        return RunningCache(
            self.server,
            self.device,
            self.policy,
            self._policy_settings.name,
            access_log,
            started_s=self.server.now_s(),
            at_start=self.device.stats(),
        )

    async def _serve(
        self,
        cache: RunningCache,
        public: socket.socket,
        admin: socket.socket,
        running: AsyncExitStack,
    ) -> None:
        self.board = StatusBoard(cache)
        self.admin_url = f"http://{Address(*admin.getsockname()[:2])}"
        on_loopback = is_loopback(admin.getsockname()[0])
        if not on_loopback and self._settings.admin_token is None:
            log.warning("purge is off: the admin listener is not on loopback and has no token")
        runner = web.AppRunner(
            build_app(cache, self.board, partial(self._guard, on_loopback), self.reloader.reload),
            access_log=None,
            shutdown_timeout=_ADMIN_CLOSES_WITHIN_S,
        )
        await runner.setup()
        running.push_async_callback(runner.cleanup)
        await self.server.start(public)
        self.listen_url = self.server.url
        self._warn_of_disk_costs()
        stopping = asyncio.Event()
        watcher = asyncio.create_task(self._watch(stopping))

        async def stop() -> None:
            # The admin listener outlasts the drain, to say that one is under way.
            try:
                await self.server.drain()
            finally:
                stopping.set()
                await watcher
                await self._save_if_due(is_last=True)

        running.push_async_callback(stop)
        await web.SockSite(runner, admin).start()

    def _open_image(self, running: AsyncExitStack, on_failure: ExitStack) -> bool:
        """Returns whether the image was made just now."""
        path = self.image.path
        is_new = not os.path.lexists(path)
        self.device = NandDevice(
            self._device_settings, path, now_s=self._clock(), wall_clock=self._clock
        )
        running.callback(self.device.close)
        if is_new:
            on_failure.callback(_remove, path)
        return is_new

    def _open_access_log(self, running: AsyncExitStack, on_failure: ExitStack) -> AccessLog | None:
        path = self._settings.access_log
        if path is None:
            return None
        if os.path.exists(path) and path.samefile(self.image.path):
            raise InputError(f"--access-log: {path} is the flash image")
        if not os.path.lexists(path):
            on_failure.callback(_remove, path)
        access_log = AccessLog(path)
        running.callback(access_log.close)
        return access_log

    def _guard(self, on_loopback: bool) -> Guard:
        settings = self.reloader.settings
        return Guard(on_loopback, settings.admin.host, settings.admin_hosts, settings.admin_token)

    async def _watch(self, stopping: asyncio.Event) -> None:
        """Never cancelled, so that a save under way ends before the last one begins."""
        status = PolicyStatus()
        while not stopping.is_set():
            self.board.record()
            before, status = status, self.policy.status()
            self._log_changes(before, status)
            await self._save_if_due(is_last=False)
            with suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), _WATCH_EVERY_S)

    async def _save_if_due(self, is_last: bool) -> None:
        requests = self.server.counters.policy_hits + self.server.counters.policy_misses
        costs = self.device.disk_bytes_since_opening, self._learned.size_bytes
        if self._saves.take_turn(self.server.now_s(), requests, *costs, is_last=is_last):
            await self._learned.save()

    def _warn_of_disk_costs(self) -> None:
        curve, budget = self.device.curve, self.device.write_budget
        if isinstance(curve, Polynomial):
            log.warning(
                "the damage curve %s is a model in which a short write is almost free, but the "
                "real disk pays for every byte and may be written far more than under LRU; %s",
                curve.spec,
                "only --write-budget limits that"
                if budget
                else "set --write-budget, or use a new image with --damage nand or flat",
            )
        if budget and (unspent := self.device.budget_remaining_bytes(self.server.now_s())) < 0:
            log.warning(
                "this image has written more than --write-budget has accrued since it was made; "
                "nothing is written to it for about %s",
                format_duration(-unspent / budget.bytes_per_s),
            )

    def _log_changes(self, before: PolicyStatus, now: PolicyStatus) -> None:
        if now.target_unreachable and not before.target_unreachable:
            log.warning(
                "the target cannot be reached with this traffic and capacity; "
                "see why requests miss at %s",
                self.admin_url,
            )
        if before.target_unreachable and not now.target_unreachable:
            log.info("the target is within reach again")
        if now.plan_unused and not before.plan_unused:
            log.warning(
                "--plan names none of the objects missed so far, so their rates are estimated; "
                "make it from this cache's access log"
            )


def _listen(flag: str, address: Address) -> socket.socket:
    try:
        return listening_socket(address)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    except UnicodeError:
        raise InputError(f"{flag}: {address.host!r} is not a host name") from None


def _require_writable(flag: str, path: Path | None) -> None:
    if path is None:
        return
    if os.path.isdir(path):
        cause = "it is a directory"
    elif not os.path.isdir(path.parent):
        cause = f"there is no directory {path.parent}"
    elif not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        cause = "permission denied"
    else:
        return
    raise InputError(f"{flag}: cannot write {path}: {cause}")


def _with_policys_choices(device: NandSettings, policy: PolicySettings) -> NandSettings:
    if device.capacity_bytes is None and policy.capacity_bytes < math.inf:
        device = dataclasses.replace(device, capacity_bytes=policy.capacity_bytes)
    if device.curve is None and policy.curve != SERVING_DEFAULTS.curve:
        device = dataclasses.replace(device, curve=policy.curve)
    if device.write_budget is None and (bytes_per_s := policy.write_budget_bytes_per_s):
        device = dataclasses.replace(device, write_budget=WriteBudget(bytes_per_s, 1))
    return device


def default_memory_bytes(capacity_bytes: int) -> int:
    return min(int(_DEFAULT_MEMORY_SHARE * capacity_bytes), _MOST_DEFAULT_MEMORY_BYTES)


def _with_memory(policy: Policy, settings: PolicySettings, capacity_bytes: int) -> TieredPolicy:
    memory_bytes = settings.memory_bytes
    if memory_bytes is None and supports(settings.name, Feature.MEMORY_BY_DEFAULT):
        memory_bytes = default_memory_bytes(capacity_bytes)
    return TieredPolicy(policy, memory_bytes or 0, settings.max_object_bytes)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
