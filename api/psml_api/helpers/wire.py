"""Messages between the API and a helper: a pickle after its length, with any open files in it.

Nothing has a name in the temporary folder, where a cleaner could remove it.
"""

import io
import pickle
import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from anyio.abc import UNIXSocketStream
from anyio.streams.buffered import BufferedByteReceiveStream

_LENGTH = struct.Struct("!Q")


class ApiEnd:
    """Its methods wait without holding a thread, and can be cancelled."""

    def __init__(self, stream: UNIXSocketStream) -> None:
        self._stream, self._incoming = stream, BufferedByteReceiveStream(stream)

    async def send(self, message: object) -> None:
        pickler = _Pickler(content := io.BytesIO())
        pickler.dump(message)
        length = _LENGTH.pack(content.tell())
        if pickler.file is None:
            await self._stream.send(length)
        else:
            await self._stream.send_fds(length, [pickler.file])
        await self._stream.send(content.getvalue())

    async def receive(self) -> Any:
        [length] = _LENGTH.unpack(await self._incoming.receive_exactly(_LENGTH.size))
        return pickle.loads(await self._incoming.receive_exactly(length))

    async def close(self) -> None:
        await self._stream.aclose()


class HelperEnd:
    def __init__(self, line: socket.socket) -> None:
        self._line = line

    def send(self, message: object) -> None:
        content = pickle.dumps(message)
        self._line.sendall(_LENGTH.pack(len(content)) + content)

    @contextmanager
    def received(self) -> Iterator[Any]:
        """A message, whose file is open within the block. EOFError once the API has hung up."""
        start, descriptors, *_ = socket.recv_fds(self._line, _LENGTH.size, 1)
        with ExitStack() as stack:
            files = [stack.enter_context(open(number, "rb")) for number in descriptors]
            [length] = _LENGTH.unpack(self._completed(start, _LENGTH.size))
            yield _Unpickler(self._completed(b"", length), files).load()

    def _completed(self, content: bytes, length: int) -> bytes:
        while len(content) < length:
            if not (more := self._line.recv(length - len(content))):
                raise EOFError
            content += more
        return content


class _Pickler(pickle.Pickler):
    """It sets aside the one open file that a message may hold: a large body."""

    file: io.IOBase | None = None

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, io.IOBase):
            return None
        self.file = value
        return 0


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, files: list[io.BufferedReader]) -> None:
        super().__init__(io.BytesIO(content))
        self._files = files

    def persistent_load(self, number: int) -> io.BufferedReader:
        return self._files[number]
