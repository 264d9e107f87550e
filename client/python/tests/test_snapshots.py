import time

import pytest

import xashard


def test_pages_of_two_shards_show_the_instant_whatever_is_written_between_them(db, table):
    for shard in "east", "west":
        db.run(xashard.ops.put(table, key, 1, shard=shard) for key in "abc")
    with db.snapshot() as then:
        for shard in "east", "west":
            seen = []
            for row in then.scan(table, page_size=1, shard=shard):
                seen.append(tuple(row))
                db.put(table, row.key + "+", 2, shard=shard)
                db.delete(table, "c", shard=shard)
            assert seen == [("a", 1), ("b", 1), ("c", 1)]
        with pytest.raises(xashard.Refused, match="only read"):
            then.put(table, "a", 2)


def test_a_snapshot_that_is_gone_never_reads_as_an_absent_key(db, table):
    with db.snapshot(ttl=0.001) as then:
        time.sleep(0.2)
        with pytest.raises(xashard.SnapshotGone):
            then.get(table, "k")


@pytest.mark.anyio
async def test_the_async_client_takes_snapshots_too(url, table):
    async with xashard.AsyncClient(url) as db, db.snapshot(shards=["west"]) as then:
        await db.put(table, "k", 1, shard="west")
        assert await then.get(table, "k", shard="west") is None
