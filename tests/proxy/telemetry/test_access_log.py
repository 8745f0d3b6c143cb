import json
import os
import random

import pytest

from flashemu.parsing.errors import InputError
from proxy.outcomes import Result
from proxy.telemetry.access_log import Access, AccessLog
from tests.proxy.support import cache_in, eventually
from tests.support import run_json

ACCESS = Access(
    1.5, "127.0.0.1", "GET", "a.test", "/", "HTTP/1.1", 200, 9, "", "", Result.HIT, 0.25
)


def lines_of(path):
    return [json.loads(line) for line in path.read_text("ascii").splitlines()]


def test_a_line_has_the_fields_of_version_1(tmp_path):
    log = AccessLog(tmp_path / "log")
    log.record(ACCESS)
    log.close()
    assert (tmp_path / "log").read_text() == (
        '{"v":1,"time":1.500000,"client":"127.0.0.1","method":"GET","host":"a.test","path":"/",'
        '"protocol":"HTTP/1.1","status":200,"bytes":9,"result":"hit","duration":0.250000,'
        '"referer":"","user_agent":""}\n'
    )


def test_any_bytes_from_a_client_stay_inside_their_field(tmp_path):
    draw = random.Random(0)
    texts = [draw.randbytes(40).decode("latin-1") for _ in range(200)]
    log = AccessLog(tmp_path / "log")
    for text in texts:
        log.record(ACCESS._replace(target=text, host=text, referer=text, user_agent=text))
    log.close()
    fields = ("path", "host", "referer", "user_agent")
    assert [{line[f] for f in fields} for line in lines_of(tmp_path / "log")] == [
        {t} for t in texts
    ]


def test_a_rotated_log_is_followed_by_a_new_one(tmp_path):
    path = tmp_path / "log"
    log = AccessLog(path)
    log.record(ACCESS._replace(target="/old"))
    eventually(lambda: path.stat().st_size, "the line is written")
    path.rename(tmp_path / "log.1")
    log.record(ACCESS._replace(target="/new"))
    log.close()
    assert [line["path"] for line in lines_of(tmp_path / "log.1")] == ["/old"]
    assert [line["path"] for line in lines_of(path)] == ["/new"]


def test_a_stalled_reader_costs_counted_lines_and_holds_up_nothing(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        log = AccessLog(tmp_path / "pipe", most_waiting_bytes=10_000)
        for _ in range(5000):
            log.record(ACCESS)
        log.close()
        assert log.dropped_lines > 4000
        assert reader.read().count(b"\n") + log.dropped_lines == 5000


def test_a_failing_log_counts_its_losses_and_warns_once(tmp_path, caplog):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    log = AccessLog(tmp_path / "pipe")
    os.close(reader)
    log.record(ACCESS)
    eventually(lambda: log.dropped_lines, "the write fails")
    log.record(ACCESS)
    log.close()
    assert (log.dropped_lines, len(caplog.records)) == (2, 1)


def test_a_log_that_cannot_be_opened_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"--access-log: cannot write .*No such file"):
        AccessLog(tmp_path / "missing" / "log")


async def test_the_trace_reader_takes_back_the_log_with_its_hosts_and_times(tmp_path):
    path = tmp_path / "access.log"
    async with cache_in(tmp_path, access_log=path) as cache:
        for host in ("one.test", "two.test", "one.test", "one.test"):
            await cache.get("/a?x=1", Host=host)
            cache.clock.advance(0.25)
    assert [line["result"] for line in lines_of(path)] == ["miss", "miss", "hit", "hit"]
    # Kept for 0.6 s, the first object serves its second request but not its third.
    flags = ("--policy", "lru", "--retention", "0.6", "--capacity", "1MiB")
    simulated = run_json("simulate", "--trace", path, *flags)
    assert (simulated["requests"], simulated["misses"]) == (4, 3)
    assert simulated["bytes_written"] == 3 * 4096
