"""Models that users have saved under a name."""

from dataclasses import dataclass

from sqlalchemy import ColumnElement, and_, delete, func, insert, select
from sqlalchemy.exc import IntegrityError

from psml_core.errors import quote
from psml_db.database import Database, now
from psml_db.errors import ConflictError, NotFoundError
from psml_db.keys import possible, require_name
from psml_db.quotas import Amounts, require_room
from psml_db.tables import models


@dataclass(frozen=True)
class Model:
    name: str
    description: str
    defaults: str
    created_at: float


_SELECT = select(models.c.name, models.c.description, models.c.defaults, models.c.created_at)


def add(
    database: Database, user_id: int, name: str, description: str, defaults: str = "{}"
) -> Model:
    require_name(name, "name")
    size = len(description.encode()) + len(defaults.encode())
    try:
        with database.write() as connection:
            require_room(connection, database.settings, user_id, Amounts(0, 0, size))
            model = Model(name, description, defaults, now(connection))
            connection.execute(insert(models).values(**vars(model), user_id=user_id, size=size))
    except IntegrityError:
        raise ConflictError(
            f"You already have a model {quote(name)}. Delete it, or choose another name."
        ) from None
    return model


def page(database: Database, user_id: int, limit: int, offset: int) -> list[Model]:
    query = _SELECT.where(models.c.user_id == user_id).order_by(models.c.name)
    with database.read() as connection:
        return [Model(*row) for row in connection.execute(query.limit(limit).offset(offset))]


def stored_size(database: Database, user_id: int) -> int:
    """Of all the user's models, in bytes."""
    query = select(func.sum(models.c.size)).where(models.c.user_id == user_id)
    with database.read() as connection:
        return int(connection.scalar(query) or 0)


def names(database: Database, user_id: int) -> list[str]:
    query = select(models.c.name).where(models.c.user_id == user_id).order_by(models.c.name)
    with database.read() as connection:
        return list(connection.scalars(query))


def get(database: Database, user_id: int, name: str) -> Model:
    with database.read() as connection:
        row = connection.execute(_SELECT.where(_owned(user_id, name))).first()
    if row is None:
        raise NotFoundError("model", name)
    return Model(*row)


def remove(database: Database, user_id: int, name: str) -> None:
    with database.write() as connection:
        if not connection.execute(delete(models).where(_owned(user_id, name))).rowcount:
            raise NotFoundError("model", name)


def _owned(user_id: int, name: str) -> ColumnElement[bool]:
    return and_(models.c.user_id == user_id, models.c.name == possible("model", name))
