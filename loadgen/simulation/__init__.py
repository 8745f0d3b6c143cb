"""Runs a policy and a device over a workload, with no network and no clock."""
