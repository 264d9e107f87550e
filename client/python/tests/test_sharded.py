import os
import random
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import httpx
import pytest
from servers import Cluster, Proxy, answer, free_ports, wait_for

import xashard
from xashard import ops


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster.start(tmp_path_factory.mktemp("sharded"), ["east", "west"], 3) as cluster:
        yield cluster


@pytest.fixture
def table(db, table):
    db.create_table(table, sharded=True)
    return table


@pytest.fixture
def western(db, table):
    """A key that the other shard owns."""
    slots = db.slots()
    return next(key for key in map(str, count()) if slots.owner(table, key) == "west")


@pytest.fixture
def asked(cluster, monkeypatch):
    """Runs a call, and gives the shards to which the client sent its work."""
    shards = {httpx.URL(url).port: shard for shard, urls in cluster.urls.items() for url in urls}
    send, seen = httpx.Client.send, []

    def watch(http, request, **options):
        if request.url.path.startswith(("/v1/tables", "/v1/transactions")):
            seen.append(shards.get(request.url.port))
        return send(http, request, **options)

    def run(call, *arguments, **options):
        seen.clear()
        call(*arguments, **options)
        return list(seen)

    monkeypatch.setattr(httpx.Client, "send", watch)
    return run


def rebalance(cluster, *flags):
    command = [os.environ["E2E_BINARY"], "rebalance", "--url", cluster.urls["east"][0]]
    done = subprocess.run([*command, "--max-pause-ms", "2000", *flags], capture_output=True)
    assert done.returncode == 0, done.stderr


def test_the_client_and_the_shards_agree_on_each_keys_owner(db, table):
    shapes = ["{}", "é😀{}", "a{{{}}}b{{c}}", "{{}}{{{}}}", "{{{}", "}}{}{{", "{{{{{}}}}}"]
    keys = sorted(shape.format(n) for shape in shapes for n in range(20))
    db.run(ops.put(table, key, 1) for key in keys)
    slots = db.slots()
    assert (slots.shards, slots.moving) == ({"east": 512, "west": 512}, None)
    assert slots.owner("plain", "k") is None
    for shard in slots.shards:
        owned = [key for key in keys if slots.owner(table, key) == shard]
        assert [row.key for row in db.scan(table, shard=shard)] == owned
    assert [row.key for row in db.scan(table, page_size=50)] == keys


def test_requests_go_to_the_owner_unless_they_have_an_idempotency_key(url, table, western, asked):
    with xashard.Client(url, idempotent=False) as db, xashard.Client(url) as keyed:
        assert asked(db.add, table, western, 1) == ["west"]
        assert asked(keyed.get, table, western) == ["west"]
        assert asked(list, keyed.scan(table, prefix="{" + western + "}")) == ["west"]
        assert asked(keyed.add, table, western, 1) == ["east"]
        assert asked(db.run, [ops.add(table, western, 1)], idempotency_key=table) == ["east"]
        assert db.get(table, western) == 3


def test_a_plain_table_stays_on_the_clients_own_shard(url, table, western):
    with xashard.Client(url, idempotent=False) as db:
        db.run([ops.put(table, western, 1), ops.put(table + "-plain", western, 2)])
        db.drop_table(table)
        with pytest.raises(xashard.Refused, match="was dropped"):
            db.put(table, western, 3)
        db.create_table(table)
        db.put(table, western, 3)
        assert [db.get(name, western, shard="east") for name in (table + "-plain", table)] == [2, 3]
        assert {table, table + "-plain"}.isdisjoint(db.tables(shard="west"))


def test_without_discovery_all_goes_to_the_given_url(url, table, western, asked):
    with xashard.Client(url, discover=False) as db:
        assert asked(db.get, table, western) == ["east"]


def test_an_outdated_map_or_none_costs_only_a_hop(db, proxy, table, western):
    ranges = {"west": [[0, 1023]]}
    wrong = {"shards": {"west": 1024}, "ranges": ranges, "tables": [table], "moving": None}
    no_route = {"code": "NOT_FOUND", "message": "there is no such route"}
    keys = ["alice", "bob", western]
    for fault in answer(200, json=wrong), answer(404, json=no_route):
        proxy.fail("/slots", fault)
        with xashard.Client(proxy.url, idempotent=False) as misled:
            for key in keys:
                misled.add(table, key, 1)
        assert proxy.faults["/slots"] == []
    assert dict(db.scan(table)) == dict.fromkeys(keys, 2)
    assert 0 < len(list(db.scan(table, shard="east"))) < len(keys)


def test_an_owner_that_is_out_of_reach_costs_only_a_hop(cluster, db, proxy, table, western):
    db.put(table, western, 1)
    shards = {"east": [proxy.url], "west": [f"http://127.0.0.1:{free_ports(1)}"]}
    proxy.fail("/directory", answer(200, json={"shards": shards}))
    with xashard.Client(proxy.url) as cut_off:
        assert cut_off.get(table, western) == 1
    assert (proxy.count("/directory"), proxy.count("/" + western)) == (1, 1)


def test_a_directory_that_means_another_cluster_from_here_is_not_used(
    db, url, table, western, tmp_path
):
    db.put(table, western, 1)
    with Cluster.start(tmp_path, ["east", "west"], 1) as other, Proxy(url) as tunnel:
        tunnel.fail("/directory", answer(200, json={"shards": other.urls}))
        with xashard.Client(tunnel.url) as far:
            assert far.get(table, western) == 1
        assert tunnel.count("/directory") == 1


@pytest.mark.anyio
async def test_the_async_client_has_them_too(cluster, url, table, western):
    async with xashard.AsyncClient(url, idempotent=False) as db:
        assert (await db.slots()).owner(table, western) == "west"
        assert await db.add(table, western, 1) == 1
        assert await db.get(table, western, shard="west") == 1


def test_transfers_and_a_copy_by_the_feed_stay_exact_under_moves_and_kills(cluster, db, table):
    accounts = [f"account-{n}" for n in range(40)]
    db.run(ops.put(table, account, 0) for account in accounts)
    done, acknowledged, unknown = threading.Event(), [], []

    def transfer(idempotent):
        with xashard.Client(cluster.urls["east"], idempotent=idempotent, patience=60) as db:
            while not done.wait(0.02):
                payer, payee = sorted(random.sample(accounts, 2))
                receipt = f"{{{payer}}}/{random.randbytes(8).hex()}"
                steps = [ops.add(table, payer, -1), ops.add(table, payee, 1)]
                try:
                    db.run([*steps, ops.add(table, receipt, 1)])
                    acknowledged.append(receipt)
                    assert db.get(table, receipt) == 1
                except xashard.OutcomeUnknown:
                    unknown.append(receipt)
                except xashard.RolledBack:
                    continue

    def go_on():
        goal = len(acknowledged) + 10
        wait_for(lambda: len(acknowledged) >= goal or any(it.done() for it in writers))

    def follow():
        while (line := next(feed)).changes[0].key != "end":
            copy.update((change.key, change.value) for change in line.changes)

    with (
        ThreadPoolExecutor() as threads,
        db.snapshot() as then,
        db.changes(after=then.token, table=table) as feed,
    ):
        copy = dict(then.scan(table))
        follower = threads.submit(follow)
        writers = [threads.submit(transfer, idempotent) for idempotent in (True, False)]
        try:
            for victim, weight, share in ("west", 17, 544), ("east", 15, 512):
                mover = threads.submit(
                    rebalance, cluster, "--weight=east=15", f"--weight=west={weight}"
                )
                wait_for(lambda mover=mover: db.slots().moving or mover.done())
                cluster.kill(cluster.primary(victim))
                mover.result()
                cluster.primary(victim)
                assert db.slots().shards["west"] == share
                go_on()
        finally:
            done.set()
        for writer in writers:
            writer.result()
        rows = dict(db.scan(table))
        db.put(table, "end", None)
        follower.result(60)

    assert copy == rows
    assert sum(rows.pop(account) for account in accounts) == 0
    assert set(acknowledged) <= rows.keys() <= {*acknowledged, *unknown}
    assert set(rows.values()) == {1}
