"""Reading the configuration again, and applying it to a running cache whole or not at all."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from flashemu.nand import NandDevice
from flashemu.parsing.errors import InputError
from flashemu.settings import NandSettings
from policies.base import Policy, PolicyError
from policies.settings import PolicySettings
from proxy.config.merge import Configuration
from proxy.server import CacheServer, check_certificates
from proxy.service.image import default_image
from proxy.service.reloadable import OBJECTIVE, compare, with_keys
from proxy.service.settings import ServiceSettings
from proxy.telemetry.reloads import Reloaded, ReloadResult

log = logging.getLogger("darecache.service")


class Setup(Protocol):
    """The file, the environment and the flags, read together."""

    @property
    def service(self) -> ServiceSettings:
        """It also has a key for each flag of the policy and the device."""

    @property
    def policy(self) -> PolicySettings: ...

    @property
    def device(self) -> NandSettings: ...

    @property
    def configuration(self) -> Configuration: ...


class Reloader:
    def __init__(
        self,
        settings: ServiceSettings,
        read_again: Callable[[], Setup] | None,
        server: CacheServer,
        policy: Policy,
        device: NandDevice,
    ) -> None:
        self.settings = settings
        """Those in force. A key that needs a restart keeps the value that it had at the start."""
        self._read_again = read_again
        self._server = server
        self._policy = policy
        self._device = device
        self._record = server.counters.reloads
        self._one_at_a_time = asyncio.Lock()

    async def reload(self) -> Reloaded:
        """Raises InputError, with nothing changed, and counts and logs the outcome either way."""
        async with self._one_at_a_time:
            with self._counting(ReloadResult.BAD_CONFIGURATION):
                if self._read_again is None:
                    raise InputError("this cache was not started from a configuration")
                setup = await asyncio.to_thread(self._read_again)
                changed, held = compare(self.settings, setup.service)
                settings = with_keys(self.settings, setup.service, changed)
            with self._counting(ReloadResult.BAD_CERTIFICATE):
                await asyncio.to_thread(check_certificates, settings.for_proxy())
                if "tls" in held:
                    await asyncio.to_thread(check_certificates, setup.service.for_proxy())
            self._apply(setup, settings, changed)
        self._record.count(ReloadResult.APPLIED)
        self._record.needs_restart = held
        log.info("reloaded; changed: %s", ", ".join(changed) or "no key")
        if held:
            log.warning("these keys have changed and need a restart: %s", ", ".join(held))
        return Reloaded(changed, held)

    def _apply(self, setup: Setup, settings: ServiceSettings, changed: list[str]) -> None:
        """In one turn of the loop, so that no request sees a part of it."""
        now_s, before, after = self._server.now_s(), self.settings.for_proxy(), settings.for_proxy()
        if not OBJECTIVE.isdisjoint(changed):
            with self._counting(ReloadResult.BAD_OBJECTIVE), setup.configuration.naming_places():
                self._policy.set_objective(setup.policy.objective, now_s)
        with self._counting(ReloadResult.BAD_CERTIFICATE):
            self._server.reconfigure(after)
        if "write_budget" in changed and (budget := setup.device.write_budget):
            self._device.set_write_budget(budget)
            self._policy.set_write_budget(budget.bytes_per_s)
        self.settings = settings
        if settings.flash is None and default_image(before) != default_image(after):
            log.warning("with these routes the next start will use another image; set flash")

    @contextmanager
    def _counting(self, failure: ReloadResult) -> Iterator[None]:
        try:
            yield
        except (InputError, PolicyError, OSError) as error:
            self._record.count(failure)
            log.error("not reloaded: %s", error)
            raise InputError(str(error)) from None
