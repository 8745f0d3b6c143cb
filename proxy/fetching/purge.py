"""Purges by URL, prefix and tag, and invalidation by an unsafe method.

A purge takes effect the moment that it is made: fetches in flight are told of it, and while it is
pending, every lookup applies it to the entry that it finds. A task meanwhile visits the entries
that it may cover, a millisecond at a time: all of them for a prefix, and for a tag those in the
tag index. Responses that are stored after the purge began are left alone.

The index is in memory. A walk builds it when a purge first needs it, and each write adds to it.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from time import perf_counter
from typing import NamedTuple

from proxy.clock import SteadyClock
from proxy.fetching.in_flight import F, InFlightTable
from proxy.fetching.purge_journal import PurgeJournal
from proxy.fetching.purge_order import PurgeOrder, Scope, Selector, site_part
from proxy.http.messages import Head, Request
from proxy.http.rules import Rules
from proxy.http.tags import invalidated_groups, tags_in
from proxy.http.urls import SCHEMES, invalidated_targets, site_of
from proxy.outcomes import MissCause
from proxy.store.content import ContentStore
from proxy.store.disk_waits import when_loaded
from proxy.store.entry import Entry
from proxy.store.tag_index import TagIndex
from proxy.telemetry.counters import Counters

_SLICE_S = 0.001
_KEYS_LOADED_TOGETHER = 16
_MOST_SITES = 1024
_PATIENCE_S = {Selector.TAG: 1.0, Selector.GROUP: 0.01}
"""How long the caller waits for the count. A group's caller is a client, who needs none."""
_INDEX_CHECKED_EVERY = 65_536
_INDEX_OUTGROWN_AT = 3
"""Responses in the index for each one stored. Then it is dropped, until a purge needs it again."""


class Purged(NamedTuple):
    responses: int
    pending: bool = False
    """It holds already, but has not counted all that it covers."""


@dataclass(slots=True, eq=False)
class _Purge:
    order: PurgeOrder
    scope: Scope
    serial: int
    count: int = 0
    is_journalled: bool = False


class Purger:
    def __init__(
        self,
        store: ContentStore,
        in_flight: InFlightTable[F],
        clock: SteadyClock,
        counters: Counters,
        rules: Rules,
        journal: PurgeJournal | None,
    ) -> None:
        self._store = store
        self._in_flight = in_flight
        self._clock = clock
        self._counters = counters
        self._journal = journal
        self.rules = rules
        self.pending: set[_Purge] = set()
        self.tasks: set[asyncio.Task[None]] = set()
        self._pending_by_name: list[_Purge] = []
        self._pending_by_tag: dict[bytes, list[_Purge]] = {}
        self._serial = 0
        self._newer_than: dict[tuple[int, int], int] = {}
        """While any are pending: for a key and its metadata's hash, the last purge it escapes."""
        self._turn = asyncio.Lock()
        self._sites: set[bytes] = set()
        self._has_walked = False
        """After one walk `_sites` is complete, and a single URL needs no other."""
        self._index: TagIndex | None = None
        self._indexing: asyncio.Task[None] | None = None
        store.on_write = self._note_write

    def start(self) -> None:
        """Take up the purges that the last run left unfinished."""
        if not self._store.object_count():
            self._index = TagIndex()
        for order in self._journal.load() if self._journal else ():
            purge = self._begin(order)
            purge.is_journalled = True
            self._sweep_in_background(purge)

    @property
    def has_unrecorded_work(self) -> bool:
        return not all(purge.is_journalled for purge in self.pending)

    def _note_write(self, key: int, meta: bytes, previous: Entry | None) -> None:
        entry = Entry(key, meta, None)
        self._note_site(entry)
        if self.pending:
            self._newer_than[key, hash(meta)] = self._serial
        if (index := self._index) is None or not (tags := tags_in(entry.rendered_head)):
            return
        if previous is not None and tags == tags_in(previous.rendered_head):
            return
        index.add(key, tags)
        may_drop = index.responses % _INDEX_CHECKED_EVERY == 0 and not self.pending
        if may_drop and index.responses > _INDEX_OUTGROWN_AT * self._store.object_count():
            self._index = self._indexing = None

    def apply_pending(self, entry: Entry) -> bool:
        """Do now what the pending purges would on reaching an entry. True if that changed it."""
        purges = [purge for purge in self._pending_by_name if purge.scope.covers_url(entry.url)]
        if self._pending_by_tag:
            for tag in self._pending_by_tag.keys() & tags_in(entry.rendered_head):
                site = site_part(entry.url)
                purges += (p for p in self._pending_by_tag[tag] if p.scope.covers_site(site))
        settled = self._newer_than.get((entry.key, hash(entry.meta)), 0)
        purges = [purge for purge in purges if purge.serial > settled]
        if not purges:
            return False
        first = min(purges, key=lambda purge: (purge.order.soft, purge.serial))
        self._carry_out(first, entry)
        if first.order.soft and (stale := self._store.read(entry.key, self._clock.now_s())):
            self._newer_than[entry.key, hash(stale.meta)] = self._serial
        return True

    async def invalidate(self, request: Request, head: Head) -> None:
        """RFC 9111 §4.4 and RFC 9875 §3."""
        for target in invalidated_targets(request, head):
            for scheme in SCHEMES:
                site = site_of(scheme, request.authority)
                url = site + self.rules.treatment(site, target).target(target)
                self._in_flight.mark_purged(url)
                self._counters.invalidated += self._store.remove_url(url)
        if groups := invalidated_groups(request, head):
            names = tuple(sorted(group.decode() for group in groups))
            await self.purge(PurgeOrder(Selector.GROUP, names, request.authority.decode()))

    async def purge(self, order: PurgeOrder) -> Purged:
        """Returns once a crash could not undo it. It goes on even if the caller gives up."""
        purge = self._begin(order)
        knows_sites = self._has_walked and len(self._sites) < _MOST_SITES
        if order.selector is Selector.URL and (purge.scope.sites or knows_sites):
            await asyncio.shield(self._spawn(self._purge_url(purge)))
            return Purged(purge.count)
        sweep = self._sweep_in_background(purge)
        await asyncio.wait([sweep], timeout=_PATIENCE_S.get(order.selector))
        if purge in self.pending and not await self._record(purge):
            await asyncio.shield(sweep)
        return Purged(purge.count, purge in self.pending)

    async def _purge_url(self, purge: _Purge) -> None:
        for site in list(filter(purge.scope.covers_site, purge.scope.sites or self._sites)):
            for target in purge.scope.targets_on(site):
                for entry in await when_loaded(partial(self._store.entries_for, site + target)):
                    self._carry_out(purge, entry)
        self._store.sync_soon()

    def _begin(self, order: PurgeOrder) -> _Purge:
        scope = Scope(order, self.rules)
        for url in self._in_flight.urls():
            if scope.tags and scope.covers_site(site_part(url)):
                self._in_flight.note_purged_tags(url, scope.tags)
            elif scope.covers_url(url):
                self._in_flight.mark_purged(url)
        self._serial += 1
        return _Purge(order, scope, self._serial)

    def _carry_out(self, purge: _Purge, entry: Entry) -> None:
        if purge.order.soft:
            self._store.expire(entry)
        else:
            self._store.remove(entry.key, MissCause.PURGED)
        purge.count += 1
        if purge.order.selector is Selector.GROUP:
            self._counters.invalidated += 1
        else:
            self._counters.purged += 1

    async def _record(self, purge: _Purge) -> bool:
        if self._journal is None:
            return False
        self._journal.add(purge.order)
        purge.is_journalled = True
        return await self._journal.save()

    def _sweep_in_background(self, purge: _Purge) -> asyncio.Task[None]:
        self.pending.add(purge)
        for tag in purge.scope.tags:
            self._pending_by_tag.setdefault(tag, []).append(purge)
        if not purge.scope.tags:
            self._pending_by_name.append(purge)
        return self._spawn(self._sweep(purge))

    def _spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return task

    async def _sweep(self, purge: _Purge) -> None:
        """A purge whose sweep fails or is cancelled stays pending, and so in force."""
        if tags := purge.scope.tags:
            index = await self._complete_index()
            await self._visit(chain.from_iterable(map(index.keys, tags)), self.apply_pending)
        else:
            await self._walk(self.apply_pending)
            self._pending_by_name.remove(purge)
        for tag in tags:
            self._pending_by_tag[tag].remove(purge)
            if not self._pending_by_tag[tag]:
                del self._pending_by_tag[tag]
        self.pending.remove(purge)
        self._store.sync_soon()
        if not self.pending:
            self._newer_than.clear()
        if self._journal is not None and purge.is_journalled:
            self._journal.remove(purge.order)
            await self._journal.save()

    async def _complete_index(self) -> TagIndex:
        if (index := self._index) is None:
            index = self._index = TagIndex()

            def add(entry: Entry) -> None:
                if tags := tags_in(entry.rendered_head):
                    index.add(entry.key, tags)

            self._indexing = self._spawn(self._walk(add))
        if self._indexing is not None:
            await self._indexing
        return index

    async def _walk(self, act: Callable[[Entry], object]) -> None:
        def note_and_act(entry: Entry) -> None:
            self._note_site(entry)
            act(entry)

        await self._visit(self._store.held_keys(), note_and_act)
        self._has_walked = True

    async def _visit(self, keys: Iterable[int | None], act: Callable[[Entry], object]) -> None:
        """However many purges are under way, one has one slice of each turn of the loop."""
        remaining = self._loaded(iter(keys))
        while True:
            async with self._turn:
                pause_at_s = perf_counter() + _SLICE_S
                async for key in remaining:
                    if key is not None and (entry := self._store.read(key, self._clock.now_s())):
                        act(entry)
                    if perf_counter() >= pause_at_s:
                        break
                else:
                    return
                await asyncio.sleep(0)

    async def _loaded(self, keys: Iterator[int | None]) -> AsyncIterator[int | None]:
        while batch := list(islice(keys, _KEYS_LOADED_TOGETHER)):
            await self._store.load([key for key in batch if key is not None])
            for key in batch:
                yield key

    def _note_site(self, entry: Entry) -> None:
        if len(self._sites) < _MOST_SITES:
            self._sites.add(site_part(entry.url))
