import asyncio
import json

import pytest

from tests.proxy.support import cache_in, clean_environment
from tests.support import assert_refused, free_port, run_cli


async def test_it_purges_every_cache_that_it_can_reach_and_names_the_others(tmp_path):
    one, two = {"flash": tmp_path / "1"}, {"flash": tmp_path / "2", "admin_token": "secret"}
    async with cache_in(tmp_path, **one) as first, cache_in(tmp_path, **two) as second:
        for cache in (first, second):
            for target in ("/a", "/b/1", "/b/2", "/c"):
                await cache.get(target)
        absent = f"127.0.0.1:{free_port()}"
        admins = [first.service.admin_url, absent, second.service.admin_url]
        done = await asyncio.to_thread(
            run_cli,
            *("purge", "--url", "/a", "--prefix", "/b/", "--tag", "x", "--soft", "--json", *admins),
            env=clean_environment(DARECACHE_ADMIN_TOKEN="secret"),
        )
        assert (done.returncode, done.stderr) == (1, f"{absent}: FAILED: Connection refused\n")
        assert [each["purged"] for each in json.loads(done.stdout)["caches"]] == [3, 0, 3]
        assert second.service.device.stats().objects == 4
        assert [await second.get(target) for target in ("/a", "/b/1", "/c")] == [False, False, True]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give --url, --prefix or --tag"),
        (["--url", "/a", "--prefix", "images"], "'images' is neither a URL"),
        (["--url", "/a", "--host", "a.test"], "--host applies only to --tag"),
        (["--tag", "a", "ftp://x"], "not an admin listener's address"),
    ],
)
def test_bad_input_purges_nothing(arguments, cause):
    assert_refused(run_cli("purge", *arguments, f"127.0.0.1:{free_port()}"), cause)
