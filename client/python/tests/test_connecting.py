"""URLs, TLS and tokens."""

import socket
import ssl

import pytest
from servers import answer

import xashard
from xashard import ops


@pytest.fixture
def dead_url():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unheard.getsockname()[1]}"


def test_a_dead_url_is_passed_over(dead_url, url, table):
    with xashard.Client([dead_url, url + "/"]) as db:
        assert db.add(table, "n", 1) == 1


def test_with_no_replica_in_reach_a_write_is_unavailable(dead_url):
    with (
        xashard.Client(dead_url, patience=0.1) as db,
        pytest.raises(xashard.Unavailable, match=dead_url),
    ):
        db.put("t", "k", 1)


def test_a_url_of_another_shard_gets_no_work(cluster, url, table):
    with (
        xashard.Client(url, shard="west") as db,
        pytest.raises(xashard.Refused, match="of shard east, not west"),
    ):
        db.put(table, "k", 1)
    with (
        xashard.Client([url, cluster.urls["west"][0]]) as db,
        pytest.raises(xashard.Refused, match="several shards"),
    ):
        db.put(table, "k", 1)


def test_a_url_that_comes_to_lead_to_another_shard_gets_no_work(lossy, proxy, cluster, db, table):
    lossy.put(table, "k", 1)
    proxy.upstream.base_url = cluster.urls["west"][0]
    with pytest.raises(xashard.Refused, match="of shard west, not east"):
        lossy.put(table, "k", 2)
    assert db.get(table, "k", shard="west") is None


def test_another_kind_of_server_is_named(lossy, proxy):
    proxy.fail("/status", answer(200, json={"status": "fine"}))
    with pytest.raises(xashard.Refused, match="not a replica"):
        lossy.put("t", "k", 1)


def test_proxy_variables_are_ignored(monkeypatch, dead_url, url, table):
    for name in "http_proxy", "all_proxy":
        monkeypatch.setenv(name, dead_url)
    monkeypatch.setenv("no_proxy", "")
    with xashard.Client(url, patience=0) as db:
        assert db.get(table, "k") is None


@pytest.mark.parametrize(
    ("urls", "options", "message"),
    [
        ("localhost:7400", {}, "http://HOST:PORT"),
        ("http://localhost:port", {}, "http://HOST:PORT"),
        ("http://ann:secret@localhost", {}, "has a user"),
        ([], {}, "one URL or more"),
        (["http://localhost", "https://localhost"], {}, "all http or all https"),
        ("http://localhost", {"ca": "ca.crt"}, "has no TLS"),
        ("https://localhost", {"ca": __file__}, "no certificate"),
        ("http://localhost", {"token": ""}, "token is empty"),
        ("http://localhost", {"token": "secret\nsecond"}, "one line"),
        ("http://localhost", {"timeout": 0}, "timeout"),
        ("http://localhost", {"patience": float("nan")}, "patience"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is(urls, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        xashard.Client(urls, **options)
    assert "secret" not in str(caught.value)


def test_a_ca_and_a_token_work_as_people_save_them(secure, tmp_path, table):
    saved = tmp_path / "ca.crt"
    saved.write_text(secure.ca.read_text().replace("\n", "\r\n  "), encoding="utf-16")
    context = ssl.create_default_context(cafile=secure.ca)
    for count, ca in enumerate([str(secure.ca), saved, context], start=1):
        with xashard.Client(secure.url, ca=ca, token=f"\ufeff{secure.token}\r\n") as db:
            assert db.retry(lambda tx: tx.add(table, "n", 1)) == count


@pytest.mark.anyio
async def test_the_async_client_checks_the_certificate(secure, table):
    async with xashard.AsyncClient(secure.url, ca=secure.ca, token=secure.token) as db:
        assert await db.add(table, "n", 1) == 1
    async with xashard.AsyncClient(secure.url, ca=secure.folder / "other.crt") as db:
        with pytest.raises(xashard.Refused, match="not trusted"):
            await db.get(table, "n")


def test_a_certificate_of_another_ca_or_host_is_refused(secure):
    for url, ca in [
        (secure.url, None),
        (secure.url, secure.folder / "other.crt"),
        (f"https://127.0.0.1:{secure.port}", secure.ca),
    ]:
        with (
            xashard.Client(url, ca=ca, token=secure.token) as db,
            pytest.raises(xashard.Refused, match="not trusted"),
        ):
            db.get("t", "k")


@pytest.mark.parametrize("token", [None, "wrong"])
def test_a_missing_or_wrong_token_is_denied(secure, token):
    with (
        xashard.Client(secure.url, ca=secure.ca, token=token) as db,
        pytest.raises(xashard.AccessDenied),
    ):
        db.put("t", "k", 1)


def test_a_read_only_token_reads_its_tables_in_every_way(secure):
    with xashard.Client(secure.url, ca=secure.ca, token=secure.token) as db:
        db.put("public", "k", 1)
    with xashard.Client(secure.url, ca=secure.ca, token=secure.reader) as db:
        assert db.get("public", "k") == 1
        assert db.run([ops.get("public", "k")]) == [1]
        assert db.retry(lambda tx: tx.get("public", "k")) == 1
        with pytest.raises(xashard.AccessDenied):
            db.put("public", "k", 2)
        with pytest.raises(xashard.AccessDenied):
            db.retry(lambda tx: tx.get("private", "k"))
