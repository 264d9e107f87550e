"""What differs under an event loop. The logic is the blocking client's, which the rest test."""

import asyncio

import anyio
import pytest
from servers import lose_answer

import xashard
from xashard import ops

pytestmark = pytest.mark.anyio


@pytest.fixture
async def adb(url):
    async with xashard.AsyncClient(url) as adb:
        yield adb


def test_both_clients_have_the_same_methods():
    def methods(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    assert methods(xashard.Client) == methods(xashard.AsyncClient)
    assert methods(xashard.Transaction) == methods(xashard.AsyncTransaction)


async def test_the_blocking_client_works_under_a_running_loop(db, table):
    assert db.retry(lambda tx: tx.add(table, "n", 1)) == 1


async def test_tasks_that_wait_for_a_lock_do_not_keep_its_holder_from_committing(adb, table):
    async with asyncio.TaskGroup() as group, adb.transaction() as holder:
        await holder.put(table, "n", 1000)
        waiters = [group.create_task(adb.add(table, "n", 1, min=1000)) for _ in range(110)]
        await asyncio.sleep(0.5)
    assert sorted(waiter.result() for waiter in waiters) == list(range(1001, 1111))


async def test_retry_keeps_a_read_and_its_write_together(adb, table):
    async def increment(tx):
        await tx.put(table, "n", await tx.get(table, "n", 0) + 1)

    await asyncio.gather(*(adb.retry(increment, attempts=30) for _ in range(6)))
    assert [row async for row in adb.scan(table, reverse=True)] == [("n", 6)]


async def test_a_lost_answer_is_asked_for_again(proxy, table):
    proxy.fail("/transactions", lose_answer)
    async with xashard.AsyncClient(proxy.url, discover=False) as adb:
        assert await adb.add(table, "n", 1) == 1
    assert proxy.count("/transactions") == 2


async def with_asyncio(work):
    await asyncio.wait_for(work, 1)


async def with_anyio(work):
    with anyio.fail_after(1):
        await work


@pytest.mark.parametrize("time_out", [with_asyncio, with_anyio])
async def test_a_task_cancelled_in_a_wait_frees_its_locks(adb, table, time_out):
    async def wait_for_the_holder():
        async with adb.transaction() as tx:
            await tx.put(table, "mine", 1, shard="west")
            await tx.put(table, "held", 1)

    async with adb.transaction() as holder:
        await holder.put(table, "held", 2)
        with pytest.raises(TimeoutError):
            await time_out(wait_for_the_holder())
        assert await adb.run([ops.get(table, "mine", shard="west")], lock_wait=2) == [None]
    assert await adb.get(table, "held") == 2


async def test_two_calls_at_once_commit_neither(adb, table):
    async def block():
        async with adb.transaction() as tx:
            await asyncio.gather(
                tx.put(table, "a", 1), tx.put(table, "b", 1), return_exceptions=True
            )

    with pytest.raises(xashard.RolledBack, match="one call at a time"):
        await block()
    assert await adb.run([ops.scan(table)]) == [([], False)]
