"""What a route calls to have `work(database, user_id, *arguments)` done outside the API's process.

The work and its arguments must pickle. An answer of any size is built by the work too, and the
API only passes its bytes on.
"""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, suppress
from typing import Annotated, Any, TypeVar, TypeVarTuple, cast

import anyio
from fastapi import Depends, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import TypeAdapter
from starlette.requests import ClientDisconnect

from psml_api.dependencies import Db, UserId
from psml_api.helpers.lanes import COMPUTING, OWN, Lane, TooHeavyError
from psml_api.helpers.pool import Pool
from psml_api.helpers.serving import Allowance
from psml_db.database import Database

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

# Copying a piece holds the API's interpreter for well under a millisecond.
_PIECE_BYTES = 2**18
# Work that nobody waits for may run this much longer, so that a quick helper need not be replaced.
_GRACE_SECONDS = 0.3
_ANYTHING: TypeAdapter[Any] = TypeAdapter(Any)


def as_json(content: object, status: int = 200, location: str | None = None) -> Response:
    headers = None if location is None else {"Location": location}
    return Response(
        _ANYTHING.dump_json(content, by_alias=True), status, headers, "application/json"
    )


def end_soon(scope: anyio.CancelScope) -> None:
    scope.deadline = min(scope.deadline, anyio.current_time() + _GRACE_SECONDS)


class _Apart:
    def __init__(self, request: Request, database: Db, user_id: UserId) -> None:
        self._request, self._database, self.user_id = request, database, user_id
        self._pool: Pool = request.app.state.helpers

    async def value(
        self,
        work: Callable[[Database, int, *Arguments], T],
        *arguments: *Arguments,
        lanes: tuple[Lane, ...] = COMPUTING,
    ) -> T:
        """For a small result. The work goes on if the client leaves, so it may store things."""
        [found] = await self._pieces(_returned, (work, *arguments), lanes)
        return cast(T, found)

    async def stored(
        self,
        work: Callable[[Database, int, *Arguments], Response],
        *arguments: *Arguments,
        lanes: tuple[Lane, ...] = COMPUTING,
    ) -> Response:
        """The answer of work that stores things, and so goes on if the client leaves."""
        (status, headers), *body = await self._pieces(_in_pieces, (work, *arguments), lanes)

        async def passed_on() -> AsyncIterator[bytes]:
            for piece in body:
                yield piece

        if len(body) > 1:
            return StreamingResponse(passed_on(), status, headers)
        return Response(b"".join(body), status, headers)

    async def answer(
        self,
        work: Callable[[Database, int, *Arguments], Response],
        *arguments: *Arguments,
        lanes: tuple[Lane, ...] = COMPUTING,
    ) -> Response:
        """The answer of work that only reads, and so is ended if the client leaves."""
        async with self.while_wanted():
            return await self.stored(work, *arguments, lanes=lanes)
        raise ClientDisconnect

    async def so_far(
        self,
        work: Callable[[Database, int, *Arguments], Iterable[T | Allowance]],
        *arguments: *Arguments,
        lane: Lane,
        seconds: float,
        pieces: list[T],
    ) -> bool:
        """Add what the work yields to `pieces`. False if it was ended after so many `seconds`."""

        def take(piece: T | Allowance) -> None:
            if isinstance(piece, Allowance):
                limit.deadline = anyio.current_time() + piece.seconds
            else:
                pieces.append(piece)

        async with self._pool.turn(self.user_id, lane), self._pool.lent(self.user_id, lane) as one:
            with anyio.move_on_after(seconds) as limit:
                await one.ask(work, (self.user_id, *arguments), take)
                return True
        return False

    @asynccontextmanager
    async def while_wanted(self) -> AsyncIterator[anyio.CancelScope]:
        """The block is left soon after the client hangs up. Its body must have been read."""

        async def watch() -> None:
            while (await self._request.receive())["type"] != "http.disconnect":
                pass
            end_soon(scope)

        scope, failure = anyio.CancelScope(), None
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(watch)
            try:
                with scope:
                    yield scope
            except Exception as error:  # The group would wrap it in an ExceptionGroup.
                failure = error
            finally:
                tasks.cancel_scope.cancel()
        if failure is not None:
            raise failure

    async def _pieces(
        self,
        work: Callable[..., Iterable[Any]],
        arguments: tuple[Any, ...],
        lanes: tuple[Lane, ...],
    ) -> list[Any]:
        arguments, pieces = (self.user_id, *arguments), list[Any]()
        if lanes[0] is OWN:
            with suppress(TooHeavyError):
                return await anyio.to_thread.run_sync(list, work(self._database, *arguments))
        async with self._pool.turn(self.user_id, lanes[-1]):
            for lane in (lane for lane in lanes if lane is not OWN):
                with suppress(TooHeavyError):
                    async with self._pool.lent(self.user_id, lane) as helper:
                        await helper.ask(work, arguments, pieces.append)
                        break
        return pieces


def _returned(
    database: Database, user_id: int, work: Callable[..., object], *arguments: object
) -> Iterator[object]:
    yield work(database, user_id, *arguments)


def _in_pieces(
    database: Database, user_id: int, work: Callable[..., Response], *arguments: object
) -> Iterator[object]:
    response = work(database, user_id, *arguments)
    yield response.status_code, dict(response.headers)
    for start in range(0, len(response.body), _PIECE_BYTES):
        yield response.body[start : start + _PIECE_BYTES]


Apart = Annotated[_Apart, Depends()]
