import pickle
from collections import Counter

import numpy as np
import pytest

from loadgen import ZipfWorkload
from loadgen.origin.server import Origin
from loadgen.replay import ReplayOptions, replay
from loadgen.workloads.base import Trace
from loadgen.workloads.slices import SlicedWorkload, ViewingWorkload, whole_objects
from tests.support import assert_refused, run_cli, run_json


def test_only_objects_of_more_than_eight_slices_are_cut_and_no_byte_is_lost():
    original = ZipfWorkload(0.5, 3, 20_000, size_bytes=[10, 800, 801])
    before, after = Trace.of(original), Trace.of(SlicedWorkload(original, 100))
    assert after.sizes == [10, 800, *[100] * 8, 1]
    assert after.names[-1] == "3 bytes=800-800"
    assert dict(whole_objects(after)) == {"1": 10, "2": 800, "3": 801}
    assert np.take(after.sizes, after.keys).sum() == np.take(before.sizes, before.keys).sum()
    assert np.all(np.diff(after.times_s) >= 0)


def test_viewers_start_at_the_beginning_play_in_time_order_and_mostly_stop_early():
    original = ZipfWorkload(0, 1, 9000, size_bytes=64 * 2**20)
    viewing = ViewingWorkload(original, 2**20, seed=3)
    trace = Trace.of(viewing)
    watched = Counter(trace.keys.tolist())
    assert watched[0] == 9000
    assert all(watched[n] >= watched[n + 1] > 0 for n in range(63))
    assert watched[8] == pytest.approx(4500, rel=0.05)
    assert np.all(np.diff(trace.times_s) >= 0)
    assert np.array_equal(trace.keys, Trace.of(viewing).keys)


def test_a_slices_name_reaches_a_worker_with_its_range():
    name = SlicedWorkload(ZipfWorkload(0, 1, 1, size_bytes=1000), 100).names[2]
    assert pickle.loads(pickle.dumps(name)).offsets == range(200, 300)


async def test_a_replay_asks_for_each_slice_by_its_range_and_checks_it():
    original = ZipfWorkload(0, 2, 10, rate_per_s=1e4, size_bytes=3_000_001)
    async with Origin() as origin:
        tally = await replay(SlicedWorkload(original, 300_000), ReplayOptions(origin.url))
    assert (tally.verified_bodies, tally.wrong_bodies, tally.other_sizes) == (110, 0, 0)
    assert tally.bytes_received == origin.sent_bytes == 30_000_010


def test_simulate_writes_only_what_is_watched():
    flags = ("simulate", "--policy", "lru", "--objects", 50, "--requests", 50)
    whole = run_json(*flags, "--object-size", "64MiB", "--slice-size", "1MiB")
    assert whole["requests"] == 50 * 64
    watched = run_json(*flags, "--pattern", "viewing")
    assert 0 < watched["bytes_written"] < whole["bytes_written"] / 2
    assert_refused(run_cli(*flags, "--slice-size", "10"), "--slice-size", "4.0 KiB")
