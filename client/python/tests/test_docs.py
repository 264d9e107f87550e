import re
from pathlib import Path

from servers import Cluster

PAGE = Path(__file__).parents[3] / "docs/python.md"


def test_the_examples_print_what_their_comments_say(tmp_path, secure, monkeypatch, capsys):
    program = "\n".join(re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.M | re.S))
    expected = re.findall(r"print\(.*\)  # (.*)", program)
    assert expected
    monkeypatch.chdir(secure.folder)
    monkeypatch.setenv("XASHARD_TOKEN", secure.token)
    with Cluster.start(tmp_path, ["east", "west"], 1) as dev:
        urls = {"http://127.0.0.1:7400": dev.urls["east"][0], "https://east-rw:7400": secure.url}
        names = {}
        exec(re.sub(r'https?://[^"]+', lambda url: urls[url[0]], program), names)
        names["db"].close()
    assert capsys.readouterr().out.splitlines() == expected
