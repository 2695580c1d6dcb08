"""The queue in SQL, driven as the dispatcher and the workers drive it."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import func, select, update

from psml_core.job.spec import parse_job
from psml_core.plan.units import StageStart
from psml_db import (
    contents,
    datasets,
    jobs,
    leases,
    processes,
    recovery,
    scheduling,
    submissions,
    tables,
    users,
)
from tests.service.harness import ou_job


def new_user(database, name="ann"):
    return users.authenticate(database, users.add(database, name)).id


def new_job(database, user, units, **changes):
    return submissions.add(
        database, user, parse_job(ou_job(**changes)), StageStart(name="s", units=units)
    ).id


def take(database):
    batch = scheduling.queue_next(database, 60)
    return batch and leases.claim(database, batch, 60)


def finish(database, lease, seconds=0.01, units=None):
    found = [{"unit": index} for index in lease.units[:units]]
    leases.store_outputs(database, lease, len(found), json.dumps(found), seconds * len(found))


def expire(database):
    with database.write() as connection:
        dispatched = tables.batches.c.state != "waiting"
        connection.execute(update(tables.batches).where(dispatched).values(expires_at=0))
    recovery.recover_expired(database)


def rows(database, table):
    with database.read() as connection:
        return connection.scalar(select(func.count()).select_from(table))


@pytest.fixture
def user(database):
    processes.announce(database, "worker", 600)
    return new_user(database)


def test_migrations_give_the_declared_schema(database):
    with database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def test_tokens_are_not_stored(database):
    token = users.add(database, "ann")
    with database.read() as connection:
        assert token[-30:] not in str(connection.execute(select(tables.tokens)).all())
    assert users.authenticate(database, token) is not None
    assert users.authenticate(database, token + "x") is None


def test_a_huge_job_makes_few_rows_and_a_short_queue(database, user):
    new_job(database, user, 100_000)
    assert rows(database, tables.batches) == 0
    finish(database, take(database), seconds=0.01)
    assert len(take(database).units) == scheduling.BATCH_SECONDS / 0.01
    assert scheduling.queue_next(database, 60) is not None
    assert scheduling.queue_next(database, 60) is None
    assert rows(database, tables.batches) == 2


def test_users_take_turns_however_many_jobs_they_have(database, user):
    for _ in range(5):
        new_job(database, user, 100_000)
    finish(database, take(database))
    small = new_job(database, new_user(database, "bob"), 100_000)
    turns = []
    for _ in range(6):
        lease = take(database)
        turns.append(lease.job_id == small)
        finish(database, lease)
    assert turns == [True, False] * 3


def test_a_task_delivered_many_times_runs_once(database, user):
    new_job(database, user, 1)
    batch = scheduling.queue_next(database, 60)
    with ThreadPoolExecutor(4) as pool:
        claims = list(pool.map(lambda _: leases.claim(database, batch, 60), range(8)))
    assert sum(claim is not None for claim in claims) == 1


def test_a_stale_worker_cannot_write(database, user):
    job = new_job(database, user, 1)
    stale = take(database)
    expire(database)
    fresh = take(database)
    assert not leases.renew(database, stale, 60)
    with pytest.raises(leases.LeaseLostError):
        finish(database, stale)
    finish(database, fresh)
    assert list(contents.read_outputs(database, job, 0)) == [{"unit": 0}]


def test_lost_messages_cost_no_attempts(database, user):
    new_job(database, user, 1)
    for _ in range(2 * recovery.ATTEMPTS):
        assert scheduling.queue_next(database, 60)
        expire(database)
    assert take(database).units == range(1)


def test_only_the_fatal_unit_is_given_up(database, user):
    job = new_job(database, user, 12)
    while (lease := take(database)).units:
        if 5 in lease.units:
            expire(database)
        else:
            finish(database, lease)
    found = list(contents.read_outputs(database, job, 0))
    assert "died" in found.pop(5)["failure"]
    assert found == [{"unit": index} for index in range(12) if index != 5]


def test_a_job_whose_every_unit_is_fatal_fails(database, user):
    job = new_job(database, user, 100_000)
    while take(database):
        expire(database)
    assert "given up" in jobs.get(database, user, job).error


def test_concurrent_workers_cover_each_unit_once_in_order(database, user):
    job = new_job(database, user, 300)
    processes.announce(database, "another", 600)

    def work(_):
        while jobs.get(database, user, job).done < 300:
            if (lease := take(database)) and lease.units:
                finish(database, lease, units=7)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert list(contents.read_outputs(database, job, 0)) == [
        {"unit": index} for index in range(300)
    ]


def test_a_deleted_data_set_lasts_as_long_as_its_jobs(database, user):
    dataset = datasets.add(database, user, "d.csv", b"bytes").id
    job = new_job(database, user, 1, data={"dataset": dataset})
    datasets.remove(database, user, dataset)
    assert contents.read_inputs(database, job)[1:3] == (b"bytes", "d.csv")
    jobs.remove(database, user, job)
    assert rows(database, tables.datasets) == 0
