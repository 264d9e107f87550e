"""Keys, values, scans and one-request transactions."""

import decimal
from decimal import Decimal

import httpx
import pytest

import xashard
from xashard import ops

AWKWARD_TEXT = [
    *[".", "..", "../..", "a/../b", "./a", "/", "//", "a/b", "a/", "keys/x", "a.b"],
    *["%", "%2F", "%2E%2E", "%zz", "100%", "a b", " a ", "a+b", "a?b=c&d", "a#b", "a;b", "\\", '"'],
    *["\n", "a\r\nb: c", "\0", "\x7f", "é", "e\u0301", "日本語", "🦀", "\u202e", "\ufeff"],
]


def keys(rows):
    return [row.key for row in rows]


def test_each_op_gives_its_result(db, table):
    assert db.get(table, "a") is None
    assert db.get(table, "a", "default") == "default"
    db.check_absent(table, "a")
    db.insert(table, "a", 5)
    assert db.add(table, "a", 2, max=7) == 7
    db.check(table, "a", 7)
    db.put(table, "a", None)
    assert db.get(table, "a", "default") is None
    db.check(table, "a", None)
    assert [db.delete(table, "a"), db.delete(table, "a")] == [True, False]


def test_keys_of_any_text_stay_apart(db, table):
    texts = [*AWKWARD_TEXT, "", "é" * 2048]
    db.run(ops.put(table, key, number) for number, key in enumerate(texts))
    assert [db.get(table, key) for key in texts] == list(range(len(texts)))
    in_order = sorted(texts, key=str.encode)
    assert keys(db.scan(table, page_size=1)) == in_order
    assert keys(db.scan(table, page_size=1, reverse=True)) == in_order[::-1]
    for prefix in texts:
        expected = [key for key in in_order if key.startswith(prefix)]
        assert keys(db.scan(table, prefix=prefix)) == expected


@pytest.mark.parametrize("name", [".", "..", "a/keys/b", "%2F", "a b+c?d#e", "日本語"])
def test_tables_of_any_name_are_made_read_and_dropped(db, name):
    db.create_table(name, engine="lsm", shard="west")
    db.put(name, "k", name, shard="west")
    assert db.tables(shard="west")[name] == "lsm"
    assert name not in db.tables()
    assert db.get(name, "k", shard="west") == name
    assert list(db.scan(name, shard="west")) == [("k", name)]
    db.drop_table(name, shard="west")
    assert name not in db.tables(shard="west")


def test_numbers_keep_every_digit_whatever_the_decimal_context(db, table):
    numbers = [2**64 + 1, -(10**400), Decimal("0.1" + "0" * 60 + "1"), Decimal("1.10")]
    numbers += [Decimal("1E+999"), Decimal("-0.0")]
    with decimal.localcontext(prec=2):
        db.put(table, "n", numbers)
        assert repr(db.get(table, "n")) == repr(numbers)
        assert repr(db.run([ops.get(table, "n")])) == repr([numbers])
    assert db.add(table, "sum", 2**63 - 1) == 2**63 - 1


def test_a_float_and_a_very_long_int_come_back_as_decimals(db, table):
    db.put(table, "n", [0.1, 10**5000 + 1])
    assert db.get(table, "n") == [Decimal("0.1"), 10**5000 + 1]


def test_a_number_past_decimal_is_an_error_and_not_nan(db, url, table):
    target = f"{url}/v1/tables/{table}/keys/n"
    httpx.put(target, content="1e" + "9" * 30, trust_env=False).raise_for_status()
    with decimal.localcontext(traps=[]), pytest.raises(OverflowError, match="exponent"):
        db.get(table, "n")


def test_a_value_that_looks_like_an_error_is_a_value(db, table):
    value = {"code": "NOT_FOUND", "message": "table x has no key", "texts": AWKWARD_TEXT}
    db.put(table, "k", value)
    assert db.get(table, "k") == value


@pytest.mark.parametrize("reverse", [False, True])
def test_scans_heed_bounds_and_limits_across_pages(db, table, reverse):
    db.run(ops.put(table, key, 0) for key in ["a", *(f"b{digit}" for digit in range(10)), "c"])
    order = -1 if reverse else 1

    def scan(store, **bounds):
        return keys(store.scan(table, reverse=reverse, page_size=3, **bounds))

    with db.transaction() as tx:
        for store in db, tx:
            assert scan(store, after="b1", before="b7") == ["b2", "b3", "b4", "b5", "b6"][::order]
            assert scan(store, prefix="b", limit=4) == [f"b{n}" for n in range(10)][::order][:4]
            assert scan(store, after="b7", before="b1") == []
            assert scan(store, limit=0) == []


def test_a_scan_fetches_a_page_only_when_it_is_needed(lossy, proxy, table):
    lossy.run(ops.put(table, str(number), 0) for number in range(9))
    rows = lossy.scan(table, page_size=2)
    assert [next(rows).key for _ in range(3)] == ["0", "1", "2"]
    assert proxy.count("/keys") == 2


def test_a_request_commits_on_all_shards_or_none(db, table):
    def transfer():
        credit = ops.add(table, "bob", 30, shard="west")
        return db.run([credit, ops.add(table, "ann", -30, min=0)])

    db.put(table, "ann", 50)
    assert transfer() == [30, 20]
    with pytest.raises(xashard.ConstraintFailed) as caught:
        transfer()
    assert (caught.value.op, caught.value.code) == (1, "XA_RBINTEGRITY")
    assert not caught.value.retryable
    assert (db.get(table, "ann"), db.get(table, "bob", shard="west")) == (20, 30)
    assert db.run([]) == []


def test_a_missing_shard_does_not_pass_for_a_missing_key(db, table):
    with pytest.raises(xashard.Refused, match="no shard is named"):
        db.get(table, "k", shard="north")


def cycle():
    value = []
    value.append(value)
    return value


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (lambda: float("nan"), ValueError, "no JSON number"),
        (lambda: Decimal("Infinity"), ValueError, "no JSON number"),
        (lambda: b"bytes", TypeError, "type bytes"),
        (lambda: {1: 2}, TypeError, "key of type int"),
        (cycle, ValueError, "holds itself"),
        (lambda: "x" * 2**20, xashard.Refused, "limit is 1048576"),
        (lambda: "x" * 2**24, xashard.Refused, "16 MiB"),
    ],
)
def test_a_bad_value_is_named_and_nothing_is_written(db, table, value, error, message):
    with pytest.raises(error, match=message):
        db.run([ops.put(table, "good", 1), ops.put(table, "bad", value())])
    assert list(db.scan(table)) == []


@pytest.mark.parametrize("length", [4097, 64_000, 100_000])
def test_a_key_past_the_limit_is_refused(db, table, length):
    with pytest.raises(xashard.Refused, match="the limit is 4096"):
        db.get(table, "k" * length)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda db: db.get("t", 17), TypeError, "key is of type int"),
        (lambda db: db.get("t", "k", for_update=True), ValueError, "transaction"),
        (lambda db: db.get("", "k"), xashard.Refused, "table"),
        (lambda db: db.put("t", "\ud800", 1), xashard.Refused, "escape"),
        (lambda db: db.run([{"op": "get"}]), TypeError, "xashard.ops"),
        (lambda db: db.run([], idempotency_key="a\r\nb: c"), ValueError, "printable ASCII"),
        (lambda db: db.run([], lock_wait=-1), ValueError, "lock_wait"),
        (lambda db: list(db.scan("t", page_size=0)), ValueError, "page_size"),
        (lambda db: db.retry(print, attempts=0), ValueError, "attempts"),
    ],
)
def test_a_bad_argument_is_named(db, call, error, message):
    with pytest.raises(error, match=message):
        call(db)
