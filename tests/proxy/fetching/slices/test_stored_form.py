"""Images that hold large objects open as they were written."""

import gzip
from pathlib import Path

from proxy.fetching.purge_order import PurgeOrder, Selector
from tests.proxy.fetching.slices.support import SLICE, File, pair, slices_asked, span

IMAGE = Path(__file__).parents[1] / "fixtures" / "sliced-image-v1.gz"
"""Has slices 0, 1 and 9 of /film, of 4 KiB each, under a manifest of version 1."""


class Film(File):
    def body_of(self, version):
        return bytes(offset % 251 for offset in range(self.size))


async def test_a_manifest_of_version_1_leads_to_its_slices(rig):
    (image := rig.directory / "old.flash").write_bytes(gzip.decompress(IMAGE.read_bytes()))
    origin, cache = await rig.pair(film := Film(9 * SLICE + 123), image=image, capacity=2**20)
    for first, stop in ((5, 2 * SLICE), (9 * SLICE, film.size)):
        answer = await cache.get("/film", span(first, stop))
        assert (answer.hit, answer["ETag"], answer.body) == (True, '"1"', film.body[first:stop])
    assert (await cache.get("/film")).body == film.body
    assert sorted(slices_asked(origin)) == [2, 3, 4, 5, 6, 7, 8]
    assert (await cache.server.carry_out(PurgeOrder(Selector.TAG, ("films",)))).responses == 1
    assert cache.device.stats().objects == 0


async def test_a_large_object_that_was_stored_whole_stays_so_until_it_changes(rig):
    _, before = await rig.pair(file := File(), slice_size=0)
    await before.get()
    await before.stop()
    _, cache = await pair(rig, file, image=before.image)
    assert (await cache.get("/", span(5 * SLICE))).hit
    rig.clock.advance(150)
    assert (await cache.get("/", span(5 * SLICE))).body == file.body[5 * SLICE :]
    assert (file.sent_bytes, cache.device.stats().objects) == (file.size, 1)
    rig.clock.advance(150)
    file.version = 2
    assert (await cache.get("/", span(0, 9))).body == file.body[:9]
    assert cache.device.stats().stored_bytes == SLICE
