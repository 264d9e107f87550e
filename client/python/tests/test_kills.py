"""Replicas are killed and frozen under the client."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from servers import Proxy, wait_for

import xashard
from xashard import ops


@pytest.fixture(autouse=True)
def heal(cluster):
    yield
    for shard in cluster.urls:
        cluster.primary(shard)


def test_a_client_of_one_url_leaves_it_when_it_falls_silent(cluster, table):
    primary = cluster.primary("east")
    with xashard.Client(primary, timeout=1, lock_wait=0.5) as db:
        assert db.add(table, "n", 1) == 1
        with cluster.frozen(primary):
            assert db.add(table, "n", 1) == 2
        # The frozen replica now reads the first copy of that request.
        cluster.primary("east")
        assert db.get(table, "n") == 2


def test_a_failover_rolls_an_open_transaction_back_and_retry_runs_it_again(cluster, table):
    primary = cluster.primary("east")
    runs = []

    def work(tx):
        runs.append(tx.add(table, "n", 1))
        if len(runs) == 1:
            cluster.kill(primary)
        return tx.add(table, "n", 1, shard="west")

    with xashard.Client(primary) as db:
        assert db.retry(work) == 1
        assert len(runs) > 1
        assert [db.get(table, "n"), db.get(table, "n", shard="west")] == [1, 1]


@pytest.mark.parametrize("route", ["/transactions", "/commit"])
def test_the_next_primary_knows_a_commit_whose_answer_died_with_the_last(cluster, table, route):
    primary = cluster.primary("east")
    count = [ops.add(table, "n", 1), ops.add(table, "n", 1, shard="west")]

    def commit_and_die(send):
        send().raise_for_status()
        cluster.kill(primary)

    with Proxy(primary) as proxy, xashard.Client(proxy.url) as db:
        proxy.fail(route, commit_and_die)
        results = db.retry(lambda tx: tx.run(count)) if route == "/commit" else db.run(count)
        assert proxy.faults[route] == []
        assert results == [db.get(table, "n"), db.get(table, "n", shard="west")] == [1, 1]


def test_under_kills_exactly_the_acknowledged_transfers_take_effect(cluster, db, table):
    acknowledged = []
    stop = threading.Event()

    def pay(worker):
        for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            receipt = f"receipt-{worker}-{number}"
            transfer = [
                ops.add(table, f"account-{worker % 3}", -1),
                ops.add(table, receipt, 1, shard="west"),
            ]
            try:
                if worker % 2:
                    db.run(transfer)
                else:
                    db.retry(lambda tx, steps=transfer: [tx.run([op]) for op in steps])
            except (xashard.RolledBack, xashard.Unavailable):
                continue
            acknowledged.append(receipt)

    def await_progress(workers):
        goal = len(acknowledged) + 20
        wait_for(lambda: len(acknowledged) >= goal or any(worker.done() for worker in workers))

    with ThreadPoolExecutor(4) as pool:
        workers = [pool.submit(pay, worker) for worker in range(4)]
        try:
            for shard in "east", "west", "east":
                primary = cluster.primary(shard)
                await_progress(workers)
                cluster.kill(primary)
                await_progress(workers)
        finally:
            stop.set()
    for worker in workers:
        worker.result()
    assert dict(db.scan(table, shard="west")) == dict.fromkeys(acknowledged, 1)
    assert sum(row.value for row in db.scan(table)) == -len(acknowledged)
