"""Users and the queue. An admin's own token opens no other user's jobs, data sets or models."""

import logging

from fastapi import APIRouter, Depends

from psml_api.bodies import Body, SmallBody
from psml_api.dependencies import Db, Key, Paging, UserId, require_admin
from psml_api.helpers.apart import Apart
from psml_api.helpers.lanes import READING
from psml_api.openapi import json_body
from psml_api.problems import documented
from psml_api.views import Account, NewToken, Page
from psml_core.job.schema import Spec, Text, validate
from psml_db import jobs, monitoring, users
from psml_db.database import Database

router = APIRouter(
    tags=["admin"],
    dependencies=[Depends(require_admin)],
    responses=documented(403),
)
logger = logging.getLogger(__name__)


class NewUser(Spec):
    name: Text
    admin: bool = False


@router.get("/queue")
def list_queue(database: Db, paging: Paging) -> Page[monitoring.Waiting]:
    """Everyone's unfinished jobs, oldest first. `created_at` is in seconds since 1970."""
    return Page(items=monitoring.waiting_jobs(database, paging.limit, paging.offset))


@router.get("/workers")
def list_workers(database: Db) -> Page[monitoring.Host]:
    """The live workers and dispatchers, counted by machine and release."""
    return Page(items=monitoring.hosts(database))


@router.get("/users")
def list_users(database: Db, paging: Paging) -> Page[Account]:
    found = users.everyone(database)[paging.offset :][: paging.limit]
    return Page(items=[Account.of(database, user) for user in found])


@router.post(
    "/users",
    status_code=201,
    responses=documented(413),
    openapi_extra=json_body(NewUser, {"name": "ann"}),
)
async def add_user(apart: Apart, body: SmallBody) -> NewToken:
    """Make a user, and answer with their first token."""
    return await apart.value(_add_user, body, lanes=READING)


def _add_user(database: Database, admin_id: int, body: Body) -> NewToken:
    new = validate(NewUser, body.json())
    token = users.add(database, new.name, new.admin)
    logger.info("user %d added the user %r", admin_id, new.name)
    return NewToken.of(token)


@router.post("/users/{name}/tokens", status_code=201, responses=documented(404, 409))
def add_user_token(database: Db, admin_id: UserId, name: Key) -> NewToken:
    """For a user who has lost theirs."""
    token = users.add_token(database, users.named(database, name).id)
    logger.warning("user %d made a token for %r", admin_id, name)
    return NewToken.of(token)


@router.delete("/users/{name}/tokens", status_code=204, responses=documented(404))
def revoke_user_tokens(database: Db, admin_id: UserId, name: Key) -> None:
    """Lock a user out. Their jobs go on."""
    users.revoke_all(database, users.named(database, name).id)
    logger.info("user %d revoked the tokens of %r", admin_id, name)


@router.post("/users/{name}/cancel", status_code=204, responses=documented(404))
def cancel_user_jobs(database: Db, admin_id: UserId, name: Key) -> None:
    """Stop all of a user's unfinished jobs."""
    for job_id in jobs.cancel_all(database, users.named(database, name).id):
        logger.info("job %s cancelled by user %d", job_id, admin_id)
