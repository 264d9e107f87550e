import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from itertools import islice

import httpx
import pytest
from servers import Cluster, answer, wait_for

import xashard
from xashard import Change, ops


def readers(urls):
    pages = [httpx.get(url + "/metrics", trust_env=False).text for url in urls]
    lines = [line for page in pages for line in page.splitlines()]
    counts = [line.split()[-1] for line in lines if line.startswith("xashard_feed_readers")]
    assert len(counts) == len(urls)
    return sum(map(int, counts))


def test_a_line_is_a_whole_transaction_with_its_values_as_they_were_written(db, table):
    text = "a\u2028b\x85c\n" * 50_000
    with db.changes(table=table) as feed:
        db.run([ops.put(table, "a", None), ops.put(table, "b", [Decimal("0.10")], shard="west")])
        db.put(table + "-other", "a", 1)
        db.put(table, "long", text)
        db.delete(table, "a")
        db.drop_table(table, shard="west")
        assert [sorted(line.changes) for line in islice(feed, 4)] == [
            [Change("east", table, "a", None), Change("west", table, "b", [Decimal("0.10")])],
            [Change("east", table, "long", text)],
            [Change("east", table, "a", deleted=True)],
            [Change("west", table, dropped=True)],
        ]


def test_it_goes_on_behind_a_snapshot_and_behind_a_cursor_at_another_shard(cluster, db, table):
    db.put(table, "k", 0)
    with db.snapshot() as then:
        for value in 1, 2:
            db.put(table, "k", value)
        with db.changes(after=then.token, table=table) as feed:
            first = next(feed)
    with (
        xashard.Client(cluster.urls["west"]) as west,
        west.changes(after=first.cursor, table=table) as feed,
    ):
        assert [first.changes[0].value, next(feed).changes[0].value] == [1, 2]


def test_nothing_is_missed_or_repeated_while_primaries_are_killed(cluster, table):
    count, done = 0, threading.Event()

    def write():
        nonlocal count
        with xashard.Client(cluster.urls["east"], patience=60) as db:
            while not done.wait(0.01):
                both = [ops.add(table, "n", 1, shard=shard) for shard in cluster.urls]
                try:
                    count = db.run(both)[0]
                except xashard.RolledBack:
                    continue
            db.put(table, "end", None)

    def read():
        seen = []
        while (line := next(feed)).changes[0].key != "end":
            seen.append([change.value for change in line.changes])
        return seen

    with (
        xashard.Client(cluster.primary("east"), patience=60) as db,
        ThreadPoolExecutor() as threads,
        db.changes(table=table) as feed,
    ):
        writer, reader = threads.submit(write), threads.submit(read)
        try:
            # The first is the replica that serves the feed.
            for shard in "east", "west", "east":
                cluster.kill(cluster.primary(shard))
                cluster.primary(shard)
                wait_for(lambda goal=count + 10: count >= goal or writer.done())
        finally:
            done.set()
        writer.result()
        assert reader.result(60) == [[n, n] for n in range(1, count + 1)]


def test_it_leaves_a_replica_that_falls_silent(cluster, db, table):
    follower = next(url for url in cluster.urls["west"] if url != cluster.primary("west"))
    with (
        xashard.Client(follower, timeout=2) as west,
        west.changes(table=table) as feed,
        cluster.frozen(follower),
    ):
        db.put(table, "k", 1)
        assert next(feed).changes == [Change("east", table, "k", 1)]
    cluster.primary("west")


def test_half_a_line_is_dropped_and_a_last_line_may_say_that_the_feed_is_gone(lossy, proxy):
    line = b'{"cursor":"%d","changes":[{"shard":"east","table":"t","key":"k","value":%d}]}\n'
    gone = b'{"code":"XA_RBTIMEOUT","message":"no longer kept"}\n'
    cut = line % (1, 1) + (line % (2, 2))[:-1]
    proxy.fail("/changes", answer(200, content=cut), answer(200, content=line % (2, 2) + gone))
    feed = lossy.changes()
    assert [line.changes[0].value for line in islice(feed, 2)] == [1, 2]
    with pytest.raises(xashard.FeedGone, match="no longer kept"):
        next(feed)
    assert feed.cursor == "2"


def test_a_foreign_cursor_is_gone_and_a_malformed_one_is_refused(db, tmp_path):
    with (
        Cluster.start(tmp_path, ["east", "west"], 1) as other,
        xashard.Client(other.urls["east"], patience=0.5) as stranger,
    ):
        stranger.put("t", "k", 1)
        with stranger.changes() as feed:
            cursor = feed.cursor
    with pytest.raises(xashard.FeedGone) as gone:
        next(db.changes(after=cursor))
    assert not gone.value.retryable
    with pytest.raises(xashard.Refused, match="cursor"):
        next(db.changes(after="no&such"))
    with (
        xashard.Client(other.urls["east"], patience=0.5) as stranger,
        pytest.raises(xashard.Unavailable, match="broke off"),
    ):
        next(stranger.changes(after=cursor))


def test_closing_ends_a_reader_in_another_thread_and_frees_the_replica(cluster, db, table):
    urls = cluster.urls["east"]
    with ThreadPoolExecutor() as threads, db.changes(table=table) as feed:
        reader = threads.submit(list, feed)
        wait_for(lambda: readers(urls) == 1)
        time.sleep(0.2)
    assert reader.result() == []
    wait_for(lambda: readers(urls) == 0)


def test_heartbeats_carry_the_cursor_past_other_tables(db, table):
    with db.changes(table=table, heartbeats=True) as feed:
        start = feed.cursor
        db.put(table + "-other", "k", 1)
        line = next(line for line in feed if line.cursor != start)
        assert (line.changes, line.cursor) == ([], feed.cursor)


@pytest.mark.anyio
async def test_a_cancelled_read_loses_nothing(cluster, url, table):
    async with xashard.AsyncClient(url) as db:
        async with db.changes(table=table) as feed:
            for value in range(3):
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(anext(feed), 0.1)
                await db.put(table, "k", value)
                assert (await anext(feed)).changes == [Change("east", table, "k", value)]
        assert [line async for line in feed] == []
        wait_for(lambda: readers(cluster.urls["east"]) == 0)
