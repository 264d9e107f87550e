"""A proxy loses chosen requests and answers. Work runs once at most, and no error claims more."""

import pickle

import httpx
import pytest
from servers import Cluster, Proxy, answer, lose_answer, lose_request, overloaded

import xashard
from xashard import ops

FOR_EVER = 1000


def in_place_of_the_answer(fault):
    return lambda send: send() and fault(send)


LOSSES = {
    "request": lose_request,
    "answer": lose_answer,
    "gateway": in_place_of_the_answer(answer(504, text="<h1>Gateway Time-out</h1>")),
    "foreign 200": answer(200, json={"ok": True}),
    "rmfail": in_place_of_the_answer(answer(503, json={"code": "XAER_RMFAIL"})),
    "new code": in_place_of_the_answer(answer(409, json={"code": "XA_FROM_THE_FUTURE"})),
}
each_loss = pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)


def count_on_both(table):
    return [ops.add(table, "n", 1), ops.add(table, "n", 1, shard="west")]


def counts(db, table):
    return [db.get(table, "n"), db.get(table, "n", shard="west")]


@each_loss
def test_a_lost_write_is_sent_again_and_takes_effect_once(lossy, proxy, db, table, loss):
    proxy.fail("/transactions", loss)
    assert lossy.add(table, "single", 1) == 1
    proxy.fail("/transactions", loss)
    assert lossy.run(count_on_both(table)) == [1, 1]
    assert proxy.count("/transactions") == 4
    assert [db.get(table, "single"), *counts(db, table)] == [1, 1, 1]


def test_a_repeat_does_not_undo_a_later_write(lossy, proxy, db, table):
    def lose_and_overwrite(send):
        send()
        db.put(table, "k", "later")

    for write in lambda: lossy.put(table, "k", "first"), lambda: lossy.delete(table, "k"):
        proxy.fail("/transactions", lose_and_overwrite)
        write()
        assert db.get(table, "k") == "later"


def test_a_write_that_stays_unknown_can_be_settled_elsewhere(lossy, proxy, cluster, table):
    proxy.fail("/transactions", lose_answer, *[overloaded] * FOR_EVER)
    with pytest.raises(xashard.OutcomeUnknown) as caught:
        lossy.run(count_on_both(table))
    error = pickle.loads(pickle.dumps(caught.value))
    assert not error.retryable
    with xashard.Client(cluster.urls["east"][1], lock_wait=3) as other:
        assert other.run(count_on_both(table), idempotency_key=error.idempotency_key) == [1, 1]
        assert counts(other, table) == [1, 1]


def test_a_failed_repeat_does_not_speak_for_a_copy_still_on_its_way(lossy, proxy, db, table):
    delayed = []
    db.put(table, "k", "old")
    proxy.fail("/transactions", delayed.append)
    with pytest.raises(xashard.OutcomeUnknown):
        lossy.insert(table, "k", "new")
    db.delete(table, "k")
    delayed[0]()
    assert db.get(table, "k") == "new"


def test_a_write_that_was_only_refused_is_unavailable(lossy, proxy, db, table):
    proxy.fail("/transactions", *[overloaded] * FOR_EVER)
    with pytest.raises(xashard.Unavailable, match="busy"):
        lossy.add(table, "n", 1)
    assert 2 < proxy.count("/transactions") < 12
    assert db.get(table, "n") is None


def test_without_keys_a_lost_write_is_not_sent_again(proxy, db, table):
    proxy.fail("/transactions", overloaded, lose_answer)
    with (
        xashard.Client(proxy.url, idempotent=False, discover=False) as plain,
        pytest.raises(xashard.OutcomeUnknown) as caught,
    ):
        plain.add(table, "n", 1)
    assert caught.value.idempotency_key is None
    assert db.get(table, "n") == 1


def test_a_key_is_for_one_request(db, table):
    db.run([ops.add(table, "n", 1)], idempotency_key=table)
    with pytest.raises(xashard.Refused) as caught:
        db.run([ops.add(table, "n", 2)], idempotency_key=table)
    assert (caught.value.code, db.get(table, "n")) == ("XAER_DUPID", 1)


def test_at_level_1_writes_work_but_none_is_repeated(tmp_path):
    with (
        Cluster.start(tmp_path, ["east"], 1, "--level", 1) as old,
        Proxy(old.urls["east"][0]) as proxy,
        xashard.Client(proxy.url, discover=False) as db,
    ):
        assert db.add("t", "n", 1) == 1
        proxy.fail("/transactions", lose_answer)
        with pytest.raises(xashard.OutcomeUnknown):
            db.add("t", "n", 1)
        with pytest.raises(xashard.Refused, match="admin upgrade"):
            db.run([ops.add("t", "n", 1)], idempotency_key="mine")
        assert db.get("t", "n") == 2

        httpx.post(proxy.url + "/v1/admin/upgrade", trust_env=False).raise_for_status()
        assert db.run([ops.add("t", "n", 1)], idempotency_key="mine") == [3]


def test_a_key_goes_with_the_parameter_that_the_first_release_refuses(lossy, proxy, table):
    queries = []

    def refuse(send):
        queries.append(send().request.url.query)
        message = "unknown query parameter `conditional`: this route takes none"
        return httpx.Response(400, json={"code": "XAER_INVAL", "message": message})

    proxy.fail("/transactions", refuse)
    with pytest.raises(xashard.Refused, match="keeps no idempotency keys"):
        lossy.run([ops.put(table, "k", 1)], idempotency_key=table)
    assert queries == [b"conditional=1"]


def test_a_lost_read_is_sent_again_and_is_never_unknown(lossy, proxy, db, table):
    db.put(table, "k", 1)
    proxy.fail("/k", lose_answer)
    assert lossy.get(table, "k") == 1
    proxy.fail("/k", *[answer(404, text="no such backend")] * FOR_EVER)
    with pytest.raises(xashard.Unavailable):
        lossy.get(table, "k")


@each_loss
@pytest.mark.parametrize(("route", "runs"), [("/begin", 1), ("/ops", 2), ("/commit", 1)])
def test_a_transaction_commits_once_whichever_step_is_lost(
    lossy, proxy, db, table, loss, route, runs
):
    proxy.fail(route, loss)
    assert lossy.retry(lambda tx: tx.run(count_on_both(table))) == [1, 1]
    assert proxy.count("/ops") == runs
    assert counts(db, table) == [1, 1]


@pytest.mark.parametrize("loss", [lose_request, lose_answer])
def test_a_commit_that_stays_unknown_is_not_retried_and_can_be_settled(
    lossy, proxy, db, table, loss
):
    proxy.fail("/commit", loss, *[overloaded] * FOR_EVER)
    with pytest.raises(xashard.OutcomeUnknown) as caught:
        lossy.retry(lambda tx: tx.run(count_on_both(table)))
    assert proxy.count("/begin") == 1
    proxy.fail("/rollback", *[overloaded] * FOR_EVER)
    with pytest.raises(xashard.OutcomeUnknown):
        lossy.settle(caught.value.transaction_id)
    has_arrived = loss is lose_answer
    assert db.settle(caught.value.transaction_id) == has_arrived
    assert counts(db, table) == ([1, 1] if has_arrived else [None, None])


def test_settling_a_transaction_whose_program_stopped_halfway_commits_nothing(db, table):
    tx = db.transaction().__enter__()
    tx.run(count_on_both(table)[:1])
    assert db.settle(tx.id) is False
    assert counts(db, table) == [None, None]


def test_a_commit_that_was_only_refused_is_rolled_back(lossy, proxy, db, table):
    proxy.fail("/commit", *[overloaded] * FOR_EVER)
    with pytest.raises(xashard.Unavailable), lossy.transaction() as tx:
        tx.run(count_on_both(table))
    assert db.settle(tx.id) is False
    assert counts(db, table) == [None, None]


def test_an_id_that_the_shard_cannot_speak_for_stays_unknown(db, cluster, table):
    with db.transaction() as tx:
        tx.run(count_on_both(table))
    with xashard.Client(cluster.urls["west"], patience=0) as west:
        for id in tx.id, "nonsense":
            with pytest.raises(xashard.OutcomeUnknown):
                west.settle(id)
