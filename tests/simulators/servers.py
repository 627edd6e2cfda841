"""Servers on loopback in threads of the test's own process, which spares each a process's start-up."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from dr_aggregator.simulators import server, wire

PATIENCE_S = 120


@contextmanager
def in_thread(talk):
    """Yield an address at which `talk(socket)` takes the first caller, and the future of its outcome."""
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:

        def run():
            with server.first_caller(listener, PATIENCE_S) as peer:
                return talk(peer)

        yield wire.Address(*listener.getsockname()), pool.submit(run)


def served(name, trusted=False, max_message_mb=100, abandon=lambda: None):
    return in_thread(lambda peer: server.serve(name, wire.Connection(peer, max_message_mb), trusted, abandon))


def frame(content):
    data = content if isinstance(content, bytes) else json.dumps(content).encode()
    return len(data).to_bytes(4, "big") + data


def read_frame(peer):
    """Return the next frame, or None if the connection is closed."""
    size = int.from_bytes(peer.recv(4, socket.MSG_WAITALL), "big")
    return json.loads(peer.recv(size, socket.MSG_WAITALL)) if size else None
