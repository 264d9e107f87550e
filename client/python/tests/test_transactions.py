"""`with db.transaction()` and `retry`, while nothing is lost."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import xashard
from xashard import ops


def write_both(tx, table):
    tx.put(table, "k", "east")
    tx.put(table, "k", "west", shard="west")


def read_both(db, table):
    """It takes locks and hardly waits, so it also shows that they are free."""
    return db.run([ops.get(table, "k"), ops.get(table, "k", shard="west")], lock_wait=1)


def test_a_block_sees_its_own_writes_and_commits_them_at_its_end(db, table):
    with db.transaction() as tx:
        write_both(tx, table)
        assert tx.get(table, "k", shard="west") == "west"
        assert list(tx.scan(table)) == [("k", "east")]
        assert db.get(table, "k") is None
    assert read_both(db, table) == ["east", "west"]


def test_an_empty_block_and_one_that_only_reads_commit(db, table):
    with db.transaction():
        pass
    with db.transaction() as tx:
        assert tx.run([ops.get(table, "k"), ops.get(table, "k", 1, shard="west")]) == [None, 1]


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt, StopIteration])
def test_an_exception_rolls_back_and_passes_on(db, table, kind):
    def block():
        with db.transaction() as tx:
            write_both(tx, table)
            raise kind

    with pytest.raises(kind):
        block()
    assert read_both(db, table) == [None, None]


def test_rollback_ends_the_block_quietly(db, table):
    with db.transaction() as tx:
        write_both(tx, table)
        tx.rollback()
    assert read_both(db, table) == [None, None]


@pytest.mark.parametrize(
    ("fail", "error"),
    [
        (lambda tx, table: tx.insert(table, "k", 0), xashard.ConstraintFailed),
        (lambda tx, table: tx.add(table, "n", "one"), xashard.RolledBack),
        (lambda tx, table: tx.put(table, "n", b""), xashard.RolledBack),
    ],
)
def test_a_swallowed_failure_commits_nothing_and_is_raised_at_the_end(db, table, fail, error):
    def block():
        with db.transaction() as tx:
            write_both(tx, table)
            with suppress(Exception):
                fail(tx, table)

    with pytest.raises(error) as caught:
        block()
    assert not caught.value.retryable
    assert read_both(db, table) == [None, None]


def test_a_transaction_serves_only_inside_its_one_block(db, table):
    tx = db.transaction()
    with pytest.raises(RuntimeError, match="not open"):
        tx.put(table, "k", 1)
    with tx:
        pass
    with pytest.raises(RuntimeError, match="not open"):
        tx.put(table, "k", 1)
    with pytest.raises(RuntimeError, match="too late"):
        tx.rollback()
    with pytest.raises(RuntimeError, match="has been used"), tx:
        pass


def test_a_block_that_outlives_its_timeout_is_rolled_back(db, table):
    def block():
        with db.transaction(timeout=1) as tx:
            tx.put(table, "k", "late")
            time.sleep(1.5)

    with pytest.raises(xashard.RolledBack):
        block()
    assert read_both(db, table) == [None, None]


def test_a_wait_for_a_lock_may_be_longer_than_the_timeout(db, url, table):
    with db.transaction() as holder, xashard.Client(url, timeout=1, lock_wait=1.5) as waiter:
        holder.put(table, "k", 1)
        with pytest.raises(xashard.RolledBack) as caught:
            waiter.put(table, "k", 2)
    assert (caught.value.code, caught.value.retryable) == ("XA_RBTIMEOUT", True)


def test_retry_runs_the_victim_of_a_deadlock_across_shards_again(db, table):
    both_hold_a_lock = threading.Barrier(2, timeout=30)
    codes = []

    def cross(first, second):
        waits = [both_hold_a_lock.wait]

        def work(tx):
            tx.add(table, "n", 1, shard=first)
            if waits:
                waits.pop()()
            try:
                return tx.add(table, "n", 1, shard=second)
            except xashard.RolledBack as error:
                codes.append(error.code)
                raise

        return db.retry(work)

    with ThreadPoolExecutor() as pool:
        assert sorted(pool.map(cross, ["east", "west"], ["west", "east"])) == [1, 2]
    assert set(codes) == {"XA_RBDEADLOCK"}
    assert [db.get(table, "n"), db.get(table, "n", shard="west")] == [2, 2]


def test_retry_gives_up_after_its_attempts_and_at_once_for_a_constraint(db, table):
    calls = []

    def work(tx):
        calls.append(tx.id)
        tx.insert(table, "k", 2)

    with db.transaction() as holder:
        holder.put(table, "k", 1)
        with pytest.raises(xashard.RolledBack):
            db.retry(work, attempts=3, lock_wait=0.01)
    assert len(set(calls)) == 3
    with pytest.raises(xashard.ConstraintFailed):
        db.retry(work)
    assert len(calls) == 4


def test_the_blocking_retry_refuses_async_work(db):
    async def work(tx):
        pass

    with pytest.raises(TypeError, match="AsyncClient"):
        db.retry(work)
