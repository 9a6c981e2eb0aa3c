import functools
import http.server
import threading
import urllib.request

import pytest

from torchdec.data.datasets import download


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Any address but the tests' own server looks unreachable, and no proxy is asked."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def urlopen(url, timeout):
        if not url.startswith("http://127.0.0.1:"):
            raise OSError("offline")
        return opener.open(url, timeout=timeout)

    monkeypatch.setattr(urllib.request, "urlopen", urlopen)
    monkeypatch.setattr(download, "PAUSES", (0.0, 0.0))
    monkeypatch.delenv("TORCHDEC_DATA", raising=False)


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def server(tmp_path):
    """Serves `server.folder` at `server.url`. Under short/ it hangs up early, under silent/ it stalls, and
    under busy/ it answers at the third try.
    """
    done = threading.Event()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            if self.path.startswith("/busy/") and server.asked.count(self.path) < 3:
                self.send_error(503)
            elif self.path.startswith("/busy/"):
                self.path = self.path.removeprefix("/busy")
                super().do_GET()
            elif self.path.startswith("/short/"):
                self.send_response(200)
                self.send_header("Content-Length", "1000")
                self.end_headers()
                self.wfile.write(b"1,2,0\n")
            elif self.path.startswith("/silent/"):
                done.wait()
            else:
                super().do_GET()

        def log_message(self, *args):
            pass

    folder = tmp_path / "served"
    folder.mkdir()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=folder)) as server:
        server.asked = []
        server.folder, server.url = folder, f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        done.set()
        server.shutdown()
