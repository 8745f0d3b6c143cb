"""Spreads a replay over processes. An object belongs to one of them, so its order is kept."""

import contextlib
import dataclasses
import functools
import multiprocessing
import operator
import queue
import signal
import threading
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from typing import Any

from loadgen.event_loop import run
from loadgen.replay.options import ReplayOptions
from loadgen.replay.schedule import Due, Schedule
from loadgen.replay.sender import Watcher, check_reachable, send_all
from loadgen.replay.tally import Tally

_SLICES_AHEAD = 32
_POLL_S = 0.1


@dataclasses.dataclass(frozen=True)
class _Shared:
    """Multiprocessing's primitives, whose types cannot be named at run time."""

    inboxes: list[Any]
    ended_counts: Any
    all_ready: Any
    stop: Any


def replay_with_workers(
    schedule: Schedule, options: ReplayOptions, workers: int, watcher: Watcher
) -> Tally:
    run(check_reachable(options))
    if workers == 1:
        return run(send_all(schedule.slices(), options, watcher))
    context = multiprocessing.get_context("spawn")
    shared = _Shared(
        inboxes=[context.Queue(_SLICES_AHEAD) for _ in range(workers)],
        ended_counts=context.RawArray("q", workers),
        all_ready=context.Barrier(workers),
        stop=context.RawValue("b", False),
    )
    each = dataclasses.replace(options, connections=max(1, options.connections // workers))
    processes, results = [], []
    for index in range(workers):
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(index, each, shared, sender), daemon=True)
        process.start()
        sender.close()
        processes.append(process)
        results.append(receiver)
    threading.Thread(target=_distribute, args=(schedule, shared), daemon=True).start()
    tallies: list[Tally] = []
    try:
        while results:
            if watcher(sum(shared.ended_counts)):
                shared.stop.value = True
            ready = wait(results, _POLL_S)
            tallies += [result.recv() for result in results if result in ready]
            results = [result for result in results if result not in ready]
    except EOFError:
        if not shared.stop.value:
            raise RuntimeError("a load worker died") from None
    finally:
        shared.stop.value = True
        for process, inbox in zip(processes, shared.inboxes, strict=True):
            inbox.cancel_join_thread()
            process.kill()
            process.join()
    return functools.reduce(operator.add, tallies, Tally())


def _distribute(schedule: Schedule, shared: _Shared) -> None:
    workers = len(shared.inboxes)
    try:
        for requests in schedule.slices():
            if shared.stop.value:
                return
            for index, inbox in enumerate(shared.inboxes):
                share = [request for request in requests if request[1] % workers == index]
                _offer(inbox, share, shared)
    finally:
        for inbox in shared.inboxes:
            _offer(inbox, None, shared)


def _offer(inbox: Any, share: list[Due] | None, shared: _Shared) -> None:
    while not shared.stop.value:
        with contextlib.suppress(queue.Full):
            inbox.put(share, timeout=_POLL_S)
            return


def _work(index: int, options: ReplayOptions, shared: _Shared, result: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()

    def stopped() -> bool:
        return bool(shared.stop.value) or not (parent and parent.is_alive())

    def watcher(ended: int) -> bool:
        shared.ended_counts[index] = ended
        return stopped()

    def slices() -> Iterator[list[Due]]:
        while not stopped():
            with contextlib.suppress(queue.Empty):
                share = shared.inboxes[index].get(timeout=_POLL_S)
                if share is None:
                    return
                yield share

    shared.all_ready.wait(timeout=60)
    result.send(run(send_all(slices(), options, watcher)))
