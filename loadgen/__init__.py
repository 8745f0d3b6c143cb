"""Traffic: workloads, trace readers, a test origin, live replay and the simulator."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from loadgen.simulation.simulator import SimulationResult, simulate
    from loadgen.traces.reader import read_trace
    from loadgen.workloads.base import Workload
    from loadgen.workloads.zipf import ZipfWorkload
else:
    _MODULES = {
        "SimulationResult": "simulation.simulator",
        "Workload": "workloads.base",
        "ZipfWorkload": "workloads.zipf",
        "read_trace": "traces.reader",
        "simulate": "simulation.simulator",
    }

    def __getattr__(name: str) -> object:
        """Loaded on first use, so that `serve` does not wait for the trace readers."""
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"loadgen.{_MODULES[name]}"), name)


__all__ = ["SimulationResult", "Workload", "ZipfWorkload", "read_trace", "simulate"]
