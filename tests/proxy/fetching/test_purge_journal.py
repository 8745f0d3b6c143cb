"""The journal of purges, as a cost to the disk."""

import pytest

from proxy.fetching.purge_journal import PurgeJournal
from proxy.fetching.purge_order import PurgeOrder, Selector


@pytest.mark.parametrize("is_affordable", [True, False])
async def test_it_is_written_only_if_the_budget_pays_for_it(is_affordable, tmp_path):
    path, asked = tmp_path / "purges", []
    journal = PurgeJournal(path, lambda size_bytes: asked.append(size_bytes) or is_affordable)
    journal.add(order := PurgeOrder(Selector.TAG, ("news",), None, False))
    assert await journal.save() == path.exists() == is_affordable
    journal.remove(order)
    assert await journal.save()
    assert (len(asked), path.exists()) == (1, False)
