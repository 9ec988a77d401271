"""Downloads from a loopback server: whole or not at all, bounded, and each URL as itself."""

import base64
import gzip
import threading
import time
import zlib
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from helpers import yearly_rates

import lossflow
from lossflow.ingest.sources import patience
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.sources.secrets import MaskNumbers, masked, masked_webhook, revealed, without_url_secrets
from lossflow.schemas.inputs import Limits, Reading

SECRET = "s3cret-Pa55word"
TABLE = yearly_rates().to_csv(index=False).encode()
# Whole rows, so that nothing but the protocol can tell that the rest is missing.
FIRST_ROWS = b"".join(TABLE.splitlines(keepends=True)[:12])
WHOLE = (200, {"Content-Length": len(TABLE)}, [TABLE])
GZIP = {"Content-Encoding": "gzip"}
DEFLATE = {"Content-Encoding": "deflate"}


@pytest.fixture(scope="module")
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.asked.append((self.path, self.headers))
            status, headers, parts = self.server.replies.pop(0)
            with suppress(ConnectionError):
                self.send_response(status)
                for name, value in headers.items():
                    self.send_header(name, value)
                self.end_headers()
                for part in parts:
                    self.wfile.write(part)

        def log_message(self, *_):
            """Keep the keys out of the tests' output."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture
def serving(server, monkeypatch):
    """Queue replies, each a status, headers and the parts of a body, and return a URL that has a key."""
    monkeypatch.setattr(patience, "sleep", lambda _: None)
    server.replies = []
    server.asked = []

    def queue(*replies):
        server.replies += replies
        return f"http://127.0.0.1:{server.server_port}/rates?api_key={SECRET}"

    yield queue
    assert not server.replies


def fetched(url, **limits):
    return Sources(Limits(**limits)).open(url, "history", Reading()).content


def trickle(pause, content=TABLE):
    for line in content.splitlines(keepends=True):
        time.sleep(pause)
        yield line


def unfinished(window_bits):
    stream = zlib.compressobj(wbits=window_bits)
    return stream.compress(FIRST_ROWS) + stream.flush(zlib.Z_SYNC_FLUSH)


def test_a_download_gives_what_the_file_gives(serving):
    assert lossflow.estimate(serving(WHOLE)).parameters == lossflow.estimate(yearly_rates()).parameters


COMPLETE = {
    "gzip": [(200, GZIP, [gzip.compress(TABLE)])],
    "gzip in two members": [(200, GZIP, [gzip.compress(FIRST_ROWS), gzip.compress(TABLE[len(FIRST_ROWS) :]), b"\0\0"])],
    "gzip twice": [(200, {"Content-Encoding": "gzip, gzip"}, [gzip.compress(gzip.compress(TABLE))])],
    "deflate": [(200, DEFLATE, [zlib.compress(TABLE)])],
    "bare deflate": [(200, DEFLATE, [zlib.compress(TABLE, wbits=-15)])],
    "a charset as the encoding": [(200, {"Content-Encoding": "UTF-8"}, [TABLE])],
    "a range that is everything": [(206, {"Content-Range": f"bytes 0-{len(TABLE) - 1}/{len(TABLE)}"}, [TABLE])],
    "all rows of an API": [(200, {"Content-Range": "0-19/*"}, [TABLE])],
    "a redirect with an endless body": [(302, {"Location": "/moved"}, iter(lambda: b"x" * 2**16, None)), WHOLE],
}


@pytest.mark.parametrize("name", COMPLETE)
def test_a_complete_reply_is_read(serving, name):
    assert fetched(serving(*COMPLETE[name])) == TABLE


def test_a_gzip_stream_of_many_megabytes_is_read_whole(serving):
    assert fetched(serving((200, GZIP, [gzip.compress(TABLE * 10_000)]))) == TABLE * 10_000


PASSING = {
    "gzip without its end": ((200, GZIP, [unfinished(31)]), "incomplete"),
    "gzip without its checksum": ((200, GZIP, [gzip.compress(TABLE)[:-8]]), "incomplete"),
    "gzip cut in its second member": ((200, GZIP, [gzip.compress(FIRST_ROWS), b"\x1f"]), "incomplete"),
    "gzip with a wrong checksum": ((200, GZIP, [gzip.compress(TABLE)[:-8] + bytes(8)]), "damaged"),
    "deflate without its end": ((200, DEFLATE, [unfinished(15)]), "incomplete"),
    "less than its length": ((200, {"Content-Length": len(TABLE)}, [FIRST_ROWS]), "complete"),
    "no last chunk": ((200, {"Transfer-Encoding": "chunked"}, [b"%x\r\n%s\r\n" % (len(TABLE), TABLE)]), "complete"),
    "not ready": ((202, {}, [FIRST_ROWS]), "202"),
    "a fault of the server": ((503, {}, []), "503"),
}


@pytest.mark.parametrize("name", PASSING)
def test_a_reply_that_breaks_off_is_asked_for_again(serving, name):
    reply, message = PASSING[name]
    with pytest.raises(lossflow.TransientError, match=f"2 attempts.*{message}") as caught:
        fetched(serving(reply, reply), download_retries=1)
    assert "api_key=***:" in str(caught.value)
    assert fetched(serving(reply, WHOLE)) == TABLE


REFUSED = {
    "206": ([(206, {}, [FIRST_ROWS])], "only a part.*206.*whole table"),
    "206 with its range": ([(206, {"Content-Range": f"bytes 0-99/{len(TABLE)}"}, [TABLE[:100]])], "only a part"),
    "less than its range": ([(206, {"Content-Range": "bytes 0-999/1000"}, [FIRST_ROWS])], "only a part"),
    "200 with some rows": ([(200, {"Content-Range": "0-10/20"}, [FIRST_ROWS])], "only a part"),
    "a first page": ([(200, {"Link": '</rates?page=2>; rel="next"'}, [FIRST_ROWS])], "one page.*whole table"),
    "brotli": ([(200, {"Content-Encoding": "br"}, [b"\x0b"])], "as br.*the plain file"),
    "404": ([(404, {}, [])], "404.*Check the URL"),
    "endless redirects": ([(302, {"Location": "/again"}, [])] * 21, "without end.*Check the URL"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_reply_that_is_not_the_table_is_refused_at_once(serving, name):
    replies, message = REFUSED[name]
    with pytest.raises(lossflow.InputError, match=message) as caught:
        fetched(serving(*replies))
    assert SECRET not in str(caught.value)
    assert fetched(serving(WHOLE)) == TABLE


def test_the_size_counts_after_unpacking_and_can_be_raised(serving):
    reply = (200, GZIP, [gzip.compress(TABLE * 10_000)])
    with pytest.raises(lossflow.InputError, match=r"input_limits\.download_mb"):
        fetched(serving(reply), download_mb=1)
    assert fetched(serving(reply), download_mb=10) == TABLE * 10_000


def test_the_time_counts_for_the_whole_download_and_can_be_raised(serving):
    with pytest.raises(lossflow.TransientError, match=r"timed out.*input_limits\.download_seconds"):
        fetched(serving((200, {}, trickle(0.1, TABLE * 1000))), download_seconds=1, download_retries=0)
    assert fetched(serving((200, {}, trickle(0.06))), download_seconds=60) == TABLE


def test_secrets_in_variables_arrive_as_they_are(serving, server, monkeypatch):
    word = "p@ss/w#rd?&=+ :"
    monkeypatch.setenv("WORD", word)
    monkeypatch.setenv("REST", "a=1&b=2")
    serving(WHOLE)
    fetched(f"http://risk:${{WORD}}@127.0.0.1:{server.server_port}/rates?token=${{WORD}}&${{REST}}")
    [(path, headers)] = server.asked
    assert path == "/rates?token=p%40ss%2Fw%23rd%3F%26%3D%2B%20%3A&a=1&b=2"
    assert base64.b64decode(headers["Authorization"].split()[1]).decode() == f"risk:{word}"


@pytest.mark.parametrize(
    ("mask", "url"),
    [(masked, "http://host/r?series_key={}"), (masked, "pg://risk:{}@host/db"), (masked_webhook, "http://host/{}")],
)
def test_urls_that_differ_in_a_secret_stay_apart(mask, url):
    urls = [url.format(secret) for secret in ("early", "early-too", "early")]
    hidden = [mask(url) for url in urls]
    assert [revealed(mask(url)) for url in hidden] == urls
    assert MaskNumbers().applied(hidden) == [url.format(stored) for stored in ("***", "***~2", "***")]
    assert without_url_secrets(" ".join(urls + hidden).encode()).decode().split() == [url.format("***")] * 6


def test_a_masked_url_is_never_taken_for_one_that_looks_like_it(serving):
    url = serving(WHOLE)
    masked(url)
    with pytest.raises(lossflow.InputError, match="Give the URL in full"):
        fetched(url.replace(SECRET, "***"))
    assert fetched(url) == TABLE
