"""Caching decisions. Pure: time and randomness are passed in."""

from policies.base import Bypass, Policy, PolicyError
from policies.registry import build_policy
from policies.settings import MissCost, PolicySettings, RetentionLaw
from policies.tiers import TieredPolicy

__all__ = [
    "Bypass",
    "MissCost",
    "Policy",
    "PolicyError",
    "PolicySettings",
    "RetentionLaw",
    "TieredPolicy",
    "build_policy",
]
