"""mosaik's protocol on a blocking socket, with the limits on time and size that mosaik's own channel lacks.

A frame is its length, in four bytes and big-endian, and then the JSON list [kind, id, content].
"""

import json
import socket
import time
from contextlib import suppress
from typing import Any, NamedTuple

from dr_aggregator.errors import InputError, RunError

REQUEST, SUCCESS, FAILURE = range(3)
LOOPBACK = "127.0.0.1"
DEFAULT_MESSAGE_MB = 1000.0

_MOST_BYTES = 2**32 - 1
_CHUNK_BYTES = 2**20


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def of(cls, text: str) -> "Address":
        """Read HOST:PORT, [IPV6]:PORT, or a port alone, which is on loopback."""
        host, _, port = text.strip().rpartition(":")
        if not (port.isdecimal() and len(port) <= 5 and int(port) <= 65535):
            raise InputError(f"{text!r} is no address; write HOST:PORT, such as {LOOPBACK}:5678")
        return cls(host.strip("[]") or LOOPBACK, int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Connection:
    """Sends and receives frames, each by a deadline on the clock of `time.monotonic`.

    Raises `TimeoutError` when late, another `OSError` if the peer is gone, or `RunError` on a bad frame.
    """

    def __init__(self, peer: socket.socket, max_message_mb: float) -> None:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        peer.settimeout(None)
        self._socket, self._max_message_mb = peer, max_message_mb

    def send(self, kind: int, number: int, content: Any, deadline: float | None = None) -> None:
        data = json.dumps([kind, number, content], separators=(",", ":")).encode()
        if len(data) > _MOST_BYTES:
            raise RunError(f"a message of {len(data) / 1e6:,.0f} MB is more than mosaik's protocol can carry")
        self._limit(deadline)
        self._socket.sendall(len(data).to_bytes(4, "big") + data)

    def receive(self, deadline: float | None = None) -> tuple[int, int, Any]:
        size = int.from_bytes(self._read(4, deadline), "big")
        if size > self._max_message_mb * 1e6:
            raise RunError(
                f"a message of {size / 1e6:,.6g} MB is above the limit of {self._max_message_mb:g} MB; "
                "if it is meant, raise max_message_mb"
            )
        try:
            frame = json.loads(self._read(size, deadline))
        except (ValueError, RecursionError) as error:
            raise RunError(f"a message is not JSON: {error}") from None
        match frame:
            case [0 | 1 | 2 as kind, int(number), content]:
                return kind, number, content
        raise RunError("a message is not the list [kind, id, content] of mosaik's protocol")

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # wakes a thread that is reading
        self._socket.close()

    def _read(self, size: int, deadline: float | None) -> bytearray:
        data = bytearray()  # grows with what arrives, not with what is announced
        while len(data) < size:
            self._limit(deadline)
            if not (chunk := self._socket.recv(min(size - len(data), _CHUNK_BYTES))):
                raise ConnectionError("the connection is closed")
            data += chunk
        return data

    def _limit(self, deadline: float | None) -> None:
        if deadline is not None:
            if (seconds := deadline - time.monotonic()) <= 0:
                raise TimeoutError
            self._socket.settimeout(seconds)


def listen(address: Address) -> socket.socket:
    try:
        return socket.create_server(
            address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET
        )
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot listen on {address}: {error}; choose another address") from None


def dial(address: Address, timeout_s: float) -> socket.socket:
    """Connect, trying again until the time is up: the peer may start late."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            return socket.create_connection(address, max(deadline - time.monotonic(), 0.1))
        except (OSError, UnicodeError) as error:
            if time.monotonic() >= deadline:
                raise RunError(f"nothing answered at {address} within {timeout_s:g} s ({error})") from None
        time.sleep(0.1)
