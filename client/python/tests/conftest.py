import hashlib
import json
import os
import ssl
import subprocess
import uuid
from types import SimpleNamespace

import httpx
import pytest
from servers import Cluster, Proxy, free_ports, running, wait_for

import xashard


def pytest_configure():
    if "E2E_BINARY" not in os.environ:
        raise pytest.UsageError("E2E_BINARY is not set: run e2e/python, or name a built xashard")


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with Cluster.start(tmp_path_factory.mktemp("dev"), ["east", "west"], 3) as cluster:
        yield cluster


@pytest.fixture
def url(cluster):
    return cluster.urls["east"][0]


@pytest.fixture
def db(url):
    with xashard.Client(url) as db:
        yield db


@pytest.fixture
def table():
    return uuid.uuid4().hex


@pytest.fixture
def proxy(url):
    with Proxy(url) as proxy:
        yield proxy


@pytest.fixture
def lossy(proxy):
    """A client that has no way around the proxy, and soon gives up."""
    with xashard.Client(proxy.url, discover=False, patience=1) as db:
        yield db


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def secure(tmp_path_factory):
    """A shard with TLS and tokens, made as docs/security.md says."""
    folder = tmp_path_factory.mktemp("secure")
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    ca = "-addext keyUsage=critical,keyCertSign,cRLSign"
    for arguments in (
        f"-subj /CN=ca -keyout ca.key -out ca.crt {ca}",
        f"-subj /CN=other -keyout other.key -out other.crt {ca}",
        "-subj /CN=east -CA ca.crt -CAkey ca.key -keyout east.key -out east.crt"
        " -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth"
        " -addext keyUsage=critical,digitalSignature -addext subjectAltName=DNS:east,DNS:localhost",
    ):
        subprocess.run(f"{new} {arguments}".split(), cwd=folder, check=True, capture_output=True)
    token, admin, reader = (uuid.uuid4().hex for _ in range(3))
    (folder / "token").write_text(token)
    (folder / "admin").write_text(admin)
    digest = hashlib.sha256(reader.encode()).hexdigest()
    limited = [{"name": "reader", "sha256": digest, "read_only": True, "tables": ["public"]}]
    (folder / "limited").write_text(json.dumps(limited))

    port = free_ports(1)
    url = f"https://localhost:{port}"
    command = (
        f"serve --shard east --name east-0 --dir data --listen 127.0.0.1:{port} --advertise {url}"
        " --tls-cert east.crt --tls-key east.key --tls-ca ca.crt"
        " --token-file token --admin-token-file admin --limited-tokens-file limited"
    )
    tls = ssl.create_default_context(cafile=folder / "ca.crt")
    with (
        running(folder, *command.split()) as printed,
        httpx.Client(base_url=url, verify=tls, trust_env=False) as http,
    ):

        def healthy():
            try:
                return printed("") and http.get("/healthz").is_success
            except httpx.TransportError:
                return False

        wait_for(healthy)
        headers = {"authorization": f"Bearer {admin}"}
        http.post("/v1/admin/init", json={"replicas": 1}, headers=headers).raise_for_status()
        yield SimpleNamespace(
            url=url, port=port, folder=folder, ca=folder / "ca.crt", token=token, reader=reader
        )
