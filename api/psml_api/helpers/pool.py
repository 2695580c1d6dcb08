"""Lend helpers to requests: a few in each lane, and one at a time to each user."""

from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any

import anyio
import psutil
from anyio.abc import UNIXSocketStream
from fastapi import HTTPException

from psml_api.helpers.forker import Forker
from psml_api.helpers.lanes import Lane
from psml_api.helpers.serving import End
from psml_api.helpers.wire import ApiEnd
from psml_db.settings import Settings

_HUNG_UP = (anyio.IncompleteRead, anyio.BrokenResourceError, OSError, psutil.NoSuchProcess)
_DYING_SECONDS = 0.2


class Helper:
    def __init__(self, line: ApiEnd, lane: Lane) -> None:
        self._line, self._lane = line, lane
        self._process: psutil.Process | None = None
        self.user_id: int | None = None
        # Whether it has finished its last request, and is small enough to keep.
        self.is_reusable = False

    async def begin(self, settings: Settings) -> None:
        await self._line.send((settings, self._lane))
        self._process = psutil.Process(await self._line.receive())

    async def ask(
        self,
        work: Callable[..., Iterable[Any]],
        arguments: tuple[Any, ...],
        take: Callable[[Any], None],
    ) -> None:
        """Hand what `work(database, *arguments)` yields to `take`, as it comes."""
        self.is_reusable = False
        await self._line.send((work, arguments))
        while not isinstance(message := await self._line.receive(), End):
            take(message)
        self.is_reusable = message.memory < self._lane.kept_bytes
        if message.failure is not None:
            raise _WorkFailedError(message.failure)

    @property
    def is_alive(self) -> bool:
        """One whose parent has died stays a zombie until the system reaps it."""
        with suppress(psutil.NoSuchProcess):
            if self._process is not None and self._process.is_running():
                return bool(self._process.status() != psutil.STATUS_ZOMBIE)
        return False

    async def end(self) -> None:
        """Nothing milder would stop the compiler. The database undoes an open transaction."""
        if self._process is not None:
            with suppress(psutil.NoSuchProcess):
                self._process.kill()
        with anyio.CancelScope(shield=True):
            await self._line.close()


class _WorkFailedError(Exception):
    """Holds what the work raised, which is no fault of the line's."""


class Pool:
    """A user's thousand submissions hold up nobody else's, since each waits for their turn."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._forker = settings, Forker()
        self._turns: defaultdict[tuple[int, str], anyio.Lock] = defaultdict(anyio.Lock)
        self._places: dict[Lane, anyio.CapacityLimiter] = {}
        # Those used least recently come first.
        self._idle: defaultdict[Lane, list[Helper]] = defaultdict(list)

    def turn(self, user_id: int, lane: Lane) -> anyio.Lock:
        return self._turns[user_id, lane.turn]

    @asynccontextmanager
    async def lent(self, user_id: int, lane: Lane) -> AsyncIterator[Helper]:
        """A helper that is still at work when the block is left, as by cancelling, is ended."""
        async with self._places.setdefault(lane, anyio.CapacityLimiter(lane.helpers)):
            helper = await self._idle_helper(user_id, lane)
            try:
                helper = helper or await self._new_helper(lane)
                helper.user_id = user_id
                yield helper
            except _WorkFailedError as passed:
                raise passed.args[0] from None
            except _HUNG_UP:
                raise HTTPException(
                    503, "The process that took this request died, perhaps for want of memory."
                ) from None
            finally:
                if helper and helper.is_reusable and len(self._idle[lane]) < lane.kept:
                    self._idle[lane].append(helper)
                elif helper:
                    await helper.end()

    async def aclose(self) -> None:
        self._forker.close()
        for idle in self._idle.values():
            while idle:
                await idle.pop().end()

    async def _new_helper(self, lane: Lane, tries_left: int = 2) -> Helper:
        """A dying forker looks alive until its last thread ends, and takes a line with it."""
        line = await UNIXSocketStream.from_socket(self._forker.new_line())
        helper = Helper(ApiEnd(line), lane)
        try:
            await helper.begin(self._settings)
        except BaseException as error:
            await helper.end()
            if not (tries_left and isinstance(error, _HUNG_UP)):
                raise
            await anyio.sleep(_DYING_SECONDS)
            return await self._new_helper(lane, tries_left - 1)
        return helper

    async def _idle_helper(self, user_id: int, lane: Lane) -> Helper | None:
        """None if a new one is needed, or would leave another user theirs."""
        idle = self._idle[lane]
        while idle:
            own = [helper for helper in idle if helper.user_id == user_id]
            has_room = len(idle) + self._places[lane].borrowed_tokens <= lane.helpers
            if lane.is_personal and not own and has_room:
                break
            idle.remove(helper := (own or idle)[0])
            if helper.is_alive:
                return helper
            await helper.end()
        return None
