"""Real xashard processes on loopback, and a proxy that loses what it is told to."""

import os
import random
import signal
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {condition}"
        time.sleep(0.05)
    return result


def free_ports(count):
    """The first of `count` in a row, below those that the kernel gives to connections."""
    while True:
        first = random.SystemRandom().randrange(10000, 20000)
        with suppress(OSError), ExitStack() as sockets:
            for port in range(first, first + count):
                sockets.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first


@contextmanager
def running(folder, *arguments):
    """Runs xashard, and gives a function that says whether it has printed some text."""
    log = folder / "log"
    command = ["setpriv", "--pdeathsig", "KILL", os.environ["E2E_BINARY"], *map(str, arguments)]
    with (
        log.open("w") as output,
        subprocess.Popen(command, cwd=folder, stdout=output, stderr=output) as process,
    ):

        def printed(text):
            assert process.poll() is None, log.read_text()
            return text in log.read_text()

        try:
            yield printed
        finally:
            process.terminate()


def status(url):
    with suppress(httpx.TransportError):
        return httpx.get(url + "/v1/status", trust_env=False, verify=False, timeout=2).json()
    return {}


class Cluster:
    """`xashard dev`, which starts a killed replica again after a second."""

    def __init__(self, folder, port, shards, replicas):
        self.folder = folder
        self.urls = {
            shard: [f"http://127.0.0.1:{port + 10 * i + j}" for j in range(replicas)]
            for i, shard in enumerate(shards)
        }

    @classmethod
    @contextmanager
    def start(cls, folder, shards, replicas, *flags):
        port = free_ports(10 * len(shards))
        layout = ["--port", port, "--shards", ",".join(shards), "--replicas", replicas]
        with running(folder, "dev", "--dir", ".", *layout, *flags) as printed:
            wait_for(lambda: printed("ready:"))
            yield cls(folder, port, shards, replicas)

    def primary(self, shard):
        """Its URL, once all replicas serve."""

        def find():
            views = {url: status(url) for url in self.urls[shard]}
            primaries = [url for url, view in views.items() if view.get("role") == "primary"]
            healthy = all(view.get("ready") for view in views.values()) and len(primaries) == 1
            return healthy and primaries[0]

        return wait_for(find)

    def kill(self, url):
        os.kill(self._pid(url), signal.SIGKILL)

    @contextmanager
    def frozen(self, url):
        pid = self._pid(url)
        os.kill(pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(pid, signal.SIGCONT)

    def _pid(self, url):
        return int((self.folder / status(url)["name"] / "pid").read_text())


class Proxy(ThreadingHTTPServer):
    """Passes requests to a replica, but for those that `fail` has chosen."""

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.upstream = httpx.Client(base_url=upstream, trust_env=False, timeout=30)
        self.paths = []
        self.faults = {}
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def fail(self, route, *faults):
        """Gives the next requests whose paths end in `route` to one fault each.

        A fault takes a function that passes the request on. It gives the answer, or None to
        hang up.
        """
        self.faults[route] = list(faults)

    def count(self, route):
        return sum(path.endswith(route) for path in self.paths)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
        self.upstream.close()


def lose_request(_send):
    return None


def lose_answer(send):
    send()


def answer(status, **content):
    return lambda _send: httpx.Response(status, **content)


overloaded = answer(429, json={"code": "XAER_RMFAIL", "message": "busy", "safe_to_retry": True})


class _Handler(BaseHTTPRequestHandler):
    def relay(self):
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        headers = {name: value for name, value in self.headers.items() if name.lower() != "host"}
        path = self.path.partition("?")[0]
        proxy.paths.append(path)

        def send():
            return proxy.upstream.request(self.command, self.path, headers=headers, content=body)

        faults = proxy.faults.get("/" + path.rpartition("/")[2])
        with suppress(httpx.TransportError, OSError):
            response = faults.pop(0)(send) if faults else send()
            if response is not None:
                self.send_response(response.status_code)
                self.send_header("content-length", str(len(response.content)))
                self.end_headers()
                self.wfile.write(response.content)

    do_GET = do_POST = do_PUT = do_DELETE = relay

    def log_message(self, *_):
        pass
