"""Read and write the broker's socket in blocks.

paho makes four system calls for each message. Each gives up the interpreter lock, and a solving thread
then keeps it for milliseconds, so ingestion would all but stop during a cycle. Its objects for one message
also take as long as all that we do with it, so plain messages are taken straight from the block.
"""

import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

BLOCK = 1 << 16
PAHO_EVERY = 0.25  # seconds
_PUBLISH, _DUPLICATE, _QOS_1, _RETAIN = 0x30, 8, 2, 1

Receive = Callable[[str, bytes, bool, int, int], None]  # topic, payload, retained, QoS and packet number


def take_messages(block: bytes, at: int, receive: Receive) -> int:
    """Read whole PUBLISH packets of MQTT 3.1.1 from `at` on. Gives where it met anything else."""
    while at + 4 < len(block) and block[at] & ~(_DUPLICATE | _QOS_1 | _RETAIN) == _PUBLISH:
        length, body = block[at + 1], at + 2
        if length > 127:  # seven bits a byte, and paho may have those of over two bytes
            if block[body] > 127:
                break
            length, body = length - 128 + 128 * block[body], body + 1
        qos, end = block[at] >> 1 & 1, body + length
        named = body + 2 + 256 * block[body] + block[body + 1]
        if not body + 2 < named <= end - 2 * qos or end > len(block):
            break
        try:
            topic = block[body + 2 : named].decode()
        except UnicodeDecodeError:
            break
        number = qos and 256 * block[named] + block[named + 1]
        receive(topic, block[named + 2 * qos : end], bool(block[at] & _RETAIN), qos, number)
        at = end
    return at


class BufferedSocket:
    """Stands in for paho's socket. aiomqtt reads for as long as `pending`, as it must for TLS."""

    def __init__(
        self, inner: socket.socket, more_to_send: Callable[[], bool], between_packets: Callable[[], bool],
        receive: Receive,
    ) -> None:  # fmt: skip
        self._inner, self._more_to_send = inner, more_to_send
        self._between_packets, self._receive = between_packets, receive
        self._received, self._taken = b"", 0
        self._may_refill, self._pahos_turn = True, 0.0
        self._unsent = bytearray()

    def recv(self, size: int) -> bytes:
        if self._taken == len(self._received):
            self._refill()
        if self._received and self._between_packets() and not self._is_pahos_turn():
            self._taken = take_messages(self._received, self._taken, self._receive)
            if self._taken == len(self._received):
                raise BlockingIOError
        data = self._received[self._taken : self._taken + size]
        self._taken += len(data)
        return data

    def _is_pahos_turn(self) -> bool:
        """It must see a packet now and then, or it would take the connection for idle."""
        now = time.monotonic()
        if is_due := now > self._pahos_turn:
            self._pahos_turn = now + PAHO_EVERY
        return is_due

    def _refill(self) -> None:
        if not self._may_refill:  # one block a turn, or a flood would starve the event loop
            raise BlockingIOError
        self._received, self._taken = self._inner.recv(BLOCK), 0
        if isinstance(self._inner, ssl.SSLSocket):  # which yields one record a call
            with suppress(OSError):
                while len(self._received) < BLOCK and (record := self._inner.recv(BLOCK)):
                    self._received += record
        self._may_refill = False

    def pending(self) -> int:
        left = len(self._received) - self._taken
        self._may_refill = left == 0
        return left

    def send(self, data: bytes) -> int:
        if self._more_to_send() and len(self._unsent) + len(data) < BLOCK:
            self._unsent += data
            return len(data)
        while self._unsent:  # if this would block, paho keeps `data` and calls again
            del self._unsent[: self._inner.send(self._unsent)]
        return self._inner.send(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)
