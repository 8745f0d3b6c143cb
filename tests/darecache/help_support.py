import dataclasses
import re

from policies.settings import RetentionLaw
from proxy.service.service import _with_policys_choices
from proxy.service.settings import ServiceSettings

POLICY_FOR = {"retention_law": "dare-delta", "min_uses": "lru"}
"""The keys that the default policy refuses, each with a policy that takes it."""


def entries(page):
    """Each flag's entry on one line, by the flag's first name."""
    found = re.findall(r"^  (--[a-z-]+)(.*(?:\n {3,}.*)*)", page, re.MULTILINE)
    return {flag: " ".join(text.split()) for flag, text in found}


def defaults(page):
    found = {flag: re.search(r"\[default: (.*)\]", text) for flag, text in entries(page).items()}
    return {flag: match[1] for flag, match in found.items() if match}


def settings_in_force(setup):
    """What `serve` would run on a new image, with nothing left open."""
    device = _with_policys_choices(setup.device, setup.policy).resolved()
    # 50us is parsed as 50 × 1e-6, which is not the very float that 50e-6 is.
    device = dataclasses.replace(device, latencies_s=[round(s, 12) for s in device.latencies_s])
    policy = dataclasses.replace(
        setup.policy,
        capacity_bytes=device.capacity_bytes,
        curve=device.curve,
        retention_law=setup.policy.retention_law or RetentionLaw.EXPONENTIAL,
    )
    service = {name: getattr(setup.service, name) for name in ServiceSettings.model_fields}
    return service, policy, device
