"""Users and their bearer tokens. Only a token's hash is kept."""

import hashlib
import secrets

from sqlalchemy import insert, select
from sqlalchemy.exc import IntegrityError

from psml_core.errors import InputError, quote
from psml_db.database import Database, now
from psml_db.keys import new_id, require_name
from psml_db.tables import tokens, users


def add(database: Database, name: str) -> str:
    """Make a user, and return their token."""
    require_name(name, "name")
    token = "psml_" + secrets.token_urlsafe(32)
    try:
        with database.write() as connection:
            time = now(connection)
            user_id = connection.scalar(
                insert(users).values(name=name, created_at=time).returning(users.c.id)
            )
            connection.execute(
                insert(tokens).values(
                    id=new_id(), user_id=user_id, digest=_digest(token), created_at=time
                )
            )
    except IntegrityError:
        raise InputError(f"there is already a user {quote(name)}.", "name") from None
    return token


def authenticate(database: Database, token: str) -> int | None:
    """The id of the token's user."""
    with database.read() as connection:
        return connection.scalar(select(tokens.c.user_id).where(tokens.c.digest == _digest(token)))


def _digest(token: str) -> str:
    # 256 random bits cannot be guessed, so a slow hash would add nothing.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
