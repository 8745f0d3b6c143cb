import random

import numpy as np

from flashemu.image.free_entries import FreeEntries


def test_entries_are_given_once_and_an_object_keeps_to_few_pages_of_a_bounded_table():
    draw = random.Random(0)
    live = np.array([draw.random() < 0.9 for _ in range(1000)])
    free, used = FreeEntries(live), set(np.flatnonzero(live).tolist())
    objects, most = [[entry] for entry in used], 0
    for _ in range(5000):
        for entry in objects.pop(draw.randrange(len(objects))):
            used.remove(entry)
            free.release(entry)
        objects.append([free.take() for _ in range(draw.randrange(1, 9))])
        assert len(set(objects[-1]) - used) == len(objects[-1])
        used.update(objects[-1])
        most = max(most, len(used))
    assert max(used) < free.table_entries <= most * 4 / 3 + 64
    assert np.mean([len({entry // 64 for entry in each}) for each in objects]) < 1.5
