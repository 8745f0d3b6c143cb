"""Builds any policy, online or offline, for one simulation of a workload."""

from loadgen.workloads.base import Trace, Workload
from loadgen.workloads.zipf import known_rates
from policies.base import Policy
from policies.registry import Feature, build_policy, supports
from policies.settings import PolicySettings


def prepare(
    workload: Workload,
    settings: PolicySettings,
    *,
    bypass: bool = False,
    charge_residence: bool = False,
) -> tuple[Workload, Policy]:
    """The workload to run, held whole in memory if the policy must see ahead, and the policy."""
    if not supports(settings.name, Feature.ONLINE) or bypass or charge_residence:
        from policies.offline import Replay, offline_schedule

        trace = Trace.of(workload)
        schedule = offline_schedule(settings, trace.times_s, trace.keys, trace.sizes, bypass=bypass)
        return trace, Replay(schedule)
    rates = known_rates(workload)
    if supports(settings.name, Feature.PLAN) and rates is not None:
        from policies.plan import Catalogue, with_plan

        settings = with_plan(settings, Catalogue.of(rates, workload.sizes), workload.names)
    return workload, build_policy(settings)
