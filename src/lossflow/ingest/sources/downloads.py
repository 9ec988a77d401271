"""Inputs behind an http or https URL. A reply counts only if it is the whole of what was asked for."""

from __future__ import annotations

import logging
import re
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial

import httpx

from lossflow.errors import InputError, TransientError
from lossflow.ingest.sources.counting import collected
from lossflow.ingest.sources.patience import retried, within
from lossflow.ingest.sources.secrets import revealed, scrubbed, shown
from lossflow.schemas.inputs import MEGABYTE, Limits, Reading

# Not ready yet, timed out, too early, and too many requests.
PASSING_STATUSES = (202, 408, 425, 429)
PARTIAL_CONTENT = 206
ASKED_ENCODINGS = ("gzip", "x-gzip", "deflate")
# Any other word in Content-Encoding is a server's mistake, such as `utf-8`, and packs nothing.
OTHER_ENCODINGS = ("br", "zstd", "compress", "x-compress")
GZIP_START = b"\x1f\x8b"
WHOLE_TABLE = "Give a URL that answers with the whole table"
# httpx logs each request's URL, keys included, at INFO.
logging.getLogger("httpx").setLevel(logging.WARNING)


def download(location: str, reading: Reading | None, limits: Limits) -> bytes:
    """Without a `reading` it is no table, and its rows are not counted."""
    url = revealed(location)
    name = shown(location)

    def attempt() -> bytes:
        try:
            return within(limits.download_seconds, partial(_download, url, name, reading, limits))
        except (httpx.InvalidURL, httpx.TooManyRedirects, httpx.UnsupportedProtocol) as error:
            raise InputError(scrubbed(str(error)).removesuffix("."), "Check the URL", source=name) from None
        except (TimeoutError, httpx.TimeoutException):
            raise TransientError(
                f"timed out after {limits.download_seconds:g} seconds. "
                "If it needs longer, raise the setting input_limits.download_seconds"
            ) from None
        except httpx.HTTPError as error:
            raise TransientError(scrubbed(str(error)) or type(error).__name__) from None

    return retried(attempt, limits.download_retries, f"{name}: no download")


def _download(url: str, name: str, reading: Reading | None, limits: Limits, given_up: threading.Event) -> bytes:
    with (
        httpx.Client(headers={"Accept-Encoding": "gzip, deflate"}, timeout=limits.download_seconds) as client,
        closing(_final_response(client, url)) as response,
    ):
        _refuse_faults(response, name)
        chunks = _while_awaited(response.iter_raw(), given_up)
        for encoding in reversed(response.headers.get_list("Content-Encoding", split_commas=True)):
            if encoding.lower() in ASKED_ENCODINGS:
                chunks = _unpacked(chunks)
            elif encoding.lower() in OTHER_ENCODINGS:
                remedy = "Have it send gzip, or the plain file"
                raise InputError(f"the server packed its answer as {encoding}, unasked", remedy, source=name)
        content = collected(chunks, name, "download_mb", reading, limits)
        _refuse_part(response, name)
        return content


def _final_response(client: httpx.Client, url: str) -> httpx.Response:
    """Follow redirects without reading their bodies, which httpx would hold in memory at any size."""
    request = client.build_request("GET", url)
    for _ in range(client.max_redirects + 1):
        response = client.send(request, stream=True)
        if response.next_request is None:
            return response
        response.close()
        request = response.next_request
    raise httpx.TooManyRedirects("the server redirects without end")


def _refuse_faults(response: httpx.Response, name: str) -> None:
    answer = f"the server answered {response.status_code} {response.reason_phrase}"
    if response.is_server_error or response.status_code in PASSING_STATUSES:
        raise TransientError(answer)
    if not response.is_success:
        raise InputError(answer, "Check the URL", source=name)
    if "next" in response.links:
        raise InputError("the server sent one page of several", WHOLE_TABLE, source=name)


def _refuse_part(response: httpx.Response, name: str) -> None:
    """Content-Range says which part came: of the bytes, or from some APIs of the rows, with `*` for an unknown size."""
    is_partial = response.status_code == PARTIAL_CONTENT
    stated = response.headers.get("Content-Range", "")
    if span := re.fullmatch(r"(?:(\w+)[ =])?(\d+)-(\d+)/(\d+)", stated):
        unit, first, last, size = span.groups()
        is_partial = int(first) > 0 or int(last) + 1 < int(size)
        is_partial |= unit == "bytes" and response.num_bytes_downloaded < int(size)
    if is_partial:
        evidence = ", ".join(filter(None, (f"{response.status_code} {response.reason_phrase}", stated)))
        raise InputError(f"the server sent only a part ({evidence})", WHOLE_TABLE, source=name)


def _while_awaited(chunks: Iterable[bytes], given_up: threading.Event) -> Iterator[bytes]:
    for chunk in chunks:
        if given_up.is_set():
            raise TimeoutError
        yield chunk


def _unpacked(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Undo gzip or deflate, a megabyte at a time. httpx passes a stream without its end, and drops later parts."""
    stream = None
    pending = b""
    try:
        for chunk in chunks:
            pending += chunk
            while pending:
                if stream is None or stream.eof:
                    # Zeros may pad a finished stream, and it takes two bytes to tell the kind of the next.
                    pending = pending.lstrip(b"\0") if stream else pending
                    if len(pending) < len(GZIP_START):
                        break
                    stream = zlib.decompressobj(_window_bits(pending))
                yield stream.decompress(pending, MEGABYTE)
                pending = stream.unused_data if stream.eof else stream.unconsumed_tail
        if stream is not None:
            yield stream.flush()
    except zlib.error as error:
        raise TransientError(f"the packed answer is damaged ({error})") from None
    if pending or stream is None or not stream.eof:
        raise TransientError("the packed answer breaks off before its end, so it is incomplete")


def _window_bits(start: bytes) -> int:
    """How zlib is told the wrapping: gzip's, its own (RFC 1950), or none, which some servers send as `deflate`."""
    if start.startswith(GZIP_START):
        return zlib.MAX_WBITS | 16
    has_zlib_header = start[0] & 0x0F == zlib.DEFLATED and int.from_bytes(start[:2]) % 31 == 0
    return zlib.MAX_WBITS if has_zlib_header else -zlib.MAX_WBITS
