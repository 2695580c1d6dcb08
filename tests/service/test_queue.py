"""The queue in SQL, driven as the dispatcher and the workers drive it."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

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
    quotas,
    recovery,
    scheduling,
    submissions,
    tables,
    users,
)
from psml_db.database import Database
from tests.service.harness import ou_job


def new_user(database, name="ann"):
    return users.authenticate(database, users.add(database, name)).id


def new_job(database, user, units, **changes):
    return submissions.add(
        database, user, parse_job(ou_job(**changes)), StageStart(name="s", units=units)
    ).id


def take(database):
    queued = scheduling.queue_next(database, 60)
    return queued and leases.claim(database, queued.batch_id, 60)


def finish(database, lease, seconds=0.01, units=None):
    found = [{"unit": index} for index in lease.units[:units]]
    leases.store_outputs(database, lease, len(found), json.dumps(found), seconds * len(found))


def expire(database):
    with database.write() as connection:
        dispatched = tables.batches.c.state != "waiting"
        connection.execute(update(tables.batches).where(dispatched).values(expires_at=0))
    recovery.recover_expired(database, 1)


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


def test_users_share_the_time_however_many_jobs_they_have_and_however_long_their_units(
    database, user
):
    for _ in range(5):
        new_job(database, user, 100_000)
    finish(database, take(database), seconds=500)
    quick, seconds = new_job(database, new_user(database, "bob"), 100_000), [0, 0]
    while sum(seconds) < 60:
        lease = take(database)
        each = 0.1 if (is_quick := lease.job_id == quick) else 10
        seconds[is_quick] += each * len(lease.units)
        finish(database, lease, each)
    assert abs(seconds[0] - seconds[1]) <= 10.5


def test_a_small_job_passes_long_units_by_the_express_lane(database, user):
    processes.announce(database, "express", 600, "express")
    new_job(database, user, 1000)
    finish(database, take(database), seconds=100)
    assert take(database)
    assert scheduling.queue_next(database, 60) is None
    medium = new_job(database, new_user(database, "bob"), 1000)
    lease = take(database)
    assert lease.job_id == medium
    assert not scheduling.must_give_way(database, 5)
    small = new_job(database, user, 1)
    assert scheduling.queue_next(database, 60) is None
    assert not scheduling.must_give_way(database, 0.2)
    assert scheduling.must_give_way(database, 5)
    leases.store_outputs(database, lease, 0, "[]", 5)
    for _ in ("its unit", "the end of its stage"):
        lease = take(database)
        assert lease.job_id == small
        if lease.units:
            finish(database, lease)
    leases.store_failure(database, lease, "enough")
    finish(database, take(database), seconds=scheduling.EXPRESS_SECONDS)
    assert scheduling.queue_next(database, 60) is None


def test_a_job_fails_rather_than_pass_its_users_storage_quota(database, user):
    small = Database(database.settings.model_copy(update={"quota_storage_mib": 0.01}))
    with closing(small):
        job = new_job(small, user, 2)
        leases.store_outputs(small, take(small), 1, json.dumps(["x" * 6000]), 5)
        leases.store_outputs(small, take(small), 1, json.dumps(["x" * 6000]), 5)
    assert "storage quota" in jobs.get(database, user, job).error
    assert 6000 < quotas.used(database, user).bytes <= 0.01 * 2**20


def test_a_finished_stage_gives_its_room_back(database, user):
    new_job(database, user, 1)
    before = quotas.used(database, user).bytes
    finish(database, take(database))
    leases.store_stage(database, take(database), StageStart(name="t", units=1))
    assert (rows(database, tables.outputs), rows(database, tables.stages)) == (0, 1)
    assert quotas.used(database, user).bytes == before


@pytest.mark.parametrize("wanted", ["ÉTÉ", "strasse", "ΣΊΣΥΦΟΣ", "100%"])
def test_a_search_by_name_folds_case_in_any_script(database, user, wanted):
    found = new_job(database, user, 1, name="e\u0301te\u0301 Straße σίσυφος 100%")
    new_job(database, user, 1, name="ete 1000")
    assert [job.id for job in jobs.page(database, user, 9, 0, name=wanted)] == [found]


def test_a_task_delivered_many_times_runs_once(database, user):
    new_job(database, user, 1)
    batch = scheduling.queue_next(database, 60).batch_id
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
    dataset = datasets.add(database, user, "d.csv", b"bytes")[0].id
    job = new_job(database, user, 1, data={"dataset": dataset})
    datasets.remove(database, user, dataset)
    assert contents.read_inputs(database, job)[1:3] == (b"bytes", "d.csv")
    jobs.remove(database, user, job)
    assert rows(database, tables.datasets) == 0


@pytest.mark.parametrize(
    ("workers", "round_trip", "units"),
    [(2, 0.0002, 50), (2, 0.02, 440), (40, 0.0002, 400), (40, 0.02, 1000)],
)
def test_batches_are_longer_for_many_workers_or_distant_ones(database, workers, round_trip, units):
    for number in range(workers):
        processes.announce(database, str(number), 60, round_trip_seconds=round_trip)
    processes.announce(database, "cut off", 60, reaches_broker=False, round_trip_seconds=9)
    new_job(database, new_user(database), 10**6)
    finish(database, take(database), seconds=0.01)
    lease = take(database)
    assert len(lease.units) == pytest.approx(units, abs=1)
    assert lease.expected_seconds == pytest.approx(units / 100, abs=0.011)
