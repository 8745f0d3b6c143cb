"""Builds any policy, online or offline, for one simulation of a workload."""

from loadgen.workloads.base import Trace, Workload
from loadgen.workloads.zipf import known_rates
from policies.base import Policy, PolicyError
from policies.registry import Feature, build_policy, supports
from policies.settings import PolicySettings
from policies.tiers import USUAL_OVERHEAD_BYTES, TieredPolicy


def prepare(
    workload: Workload,
    settings: PolicySettings,
    *,
    bypass: bool = False,
    charge_residence: bool = False,
) -> tuple[Workload, Policy | TieredPolicy]:
    """The workload to run, held whole in memory if the policy must see ahead, and the policy."""
    if not supports(settings.name, Feature.ONLINE) or bypass or charge_residence:
        if settings.memory_bytes:
            raise PolicyError("--memory does not apply to a schedule that is worked out offline")
        from policies.offline import Replay, offline_schedule

        trace = Trace.of(workload)
        schedule = offline_schedule(settings, trace.times_s, trace.keys, trace.sizes, bypass=bypass)
        return trace, Replay(schedule)
    rates = known_rates(workload)
    if supports(settings.name, Feature.PLAN) and rates is not None:
        from policies.plan import Catalogue, with_plan

        settings = with_plan(settings, Catalogue.of(rates, workload.sizes), workload.names)
    policy = build_policy(settings)
    if not settings.memory_bytes:
        return workload, policy
    # Where every size is 1, memory counts objects, as the capacity does.
    overhead_bytes = USUAL_OVERHEAD_BYTES if max(workload.sizes) > 1 else 0
    return workload, TieredPolicy(
        policy, settings.memory_bytes, settings.max_object_bytes, overhead_bytes
    )
