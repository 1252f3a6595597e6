"""A proxy that gives Mosquitto the manners that AWS IoT documents, and some that a test may add."""

import socket
import socketserver
import threading
from contextlib import suppress

PUBLISH, SUBSCRIBE, UNSUBSCRIBE = 3, 8, 10


class StrictBroker(socketserver.ThreadingTCPServer):
    """It hangs up on more than 8 filters in a packet or 50 in all, and gives a wildcard nothing retained.

    It also hangs up on a message whose topic is in `denied`, and never confirms one in `ignored`.
    """

    daemon_threads = True

    def __init__(self, upstream_port, denied=(), ignored=()):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port, self.upstream_port = self.server_address[1], upstream_port
        self.denied, self.ignored = set(denied), set(ignored)
        self.sockets = []  # in the order in which they came, each with its CONNECT
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def cut(self, clean_session):
        """End the connections of one sort."""
        for connection, connect in self.sockets:
            if bool(connect[7] & 2) == clean_session:
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        self.filters = set()
        with socket.create_connection(("127.0.0.1", self.server.upstream_port)) as upstream:
            threading.Thread(target=_relay, args=[upstream, self.request, self.inward], daemon=True).start()
            _relay(self.request, upstream, self.outward)

    def outward(self, first, body):
        kind = first >> 4
        if kind == 1:
            self.server.sockets.append((self.request, body))
        elif kind == PUBLISH:
            if _text(body) in self.server.denied:
                raise ConnectionError
            return _text(body) not in self.server.ignored
        elif kind in (SUBSCRIBE, UNSUBSCRIBE):
            names, rest = [], body[2:]
            while rest:
                names.append(_text(rest))
                rest = rest[2 + len(names[-1].encode()) + (kind == SUBSCRIBE) :]
            self.filters = self.filters | set(names) if kind == SUBSCRIBE else self.filters - set(names)
            if len(names) > 8 or len(self.filters) > 50:
                raise ConnectionError
        return True

    def inward(self, first, body):
        return first >> 4 != PUBLISH or not first & 1 or _text(body) in self.filters


def _text(data):
    return data[2 : 2 + int.from_bytes(data[:2])].decode()


def _relay(source, target, passes):
    with suppress(OSError), source.makefile("rb") as stream:
        while len(head := stream.read(2)) == 2:
            while head[-1] & 128:
                head += stream.read(1) or b"\0"
            body = stream.read(sum((byte & 127) << 7 * place for place, byte in enumerate(head[1:])))
            if passes(head[0], body):
                target.sendall(head + body)
    for end in (source, target):
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
