"""What routes are handed: the database, the caller, and the page asked for."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from psml_db import users
from psml_db.database import Database

_bearer = HTTPBearer(auto_error=False, description="The token that `psml user add` printed.")


async def _database(request: Request) -> Database:
    database: Database = request.app.state.database
    return database


Db = Annotated[Database, Depends(_database)]


def authenticate(
    database: Db, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> int:
    if credentials is None:
        detail = "Send the header `Authorization: Bearer TOKEN`; `psml user add` makes a token."
    elif (user_id := users.authenticate(database, credentials.credentials)) is None:
        detail = "The token is not known to this service."
    else:
        return user_id
    raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})


UserId = Annotated[int, Depends(authenticate)]


@dataclass
class _Paging:
    limit: Annotated[int, Query(ge=1, le=1000)] = 100
    offset: Annotated[int, Query(ge=0, lt=2**31)] = 0


Paging = Annotated[_Paging, Depends()]
