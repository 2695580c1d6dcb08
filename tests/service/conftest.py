"""Every test runs on SQLite and the embedded broker.

With PSML_TEST_DATABASE_URL and PSML_TEST_BROKER_URL it also runs on PostgreSQL and Redis, in a
scratch database and under a key prefix of its own.
"""

import os
from contextlib import closing, contextmanager

import pytest
import redis
from sqlalchemy import create_engine, make_url

from psml_db.database import Database
from psml_db.keys import new_id
from psml_db.migrate import migrate
from psml_db.settings import Settings
from tests.service.harness import Service

SERVER = os.environ.get("PSML_TEST_DATABASE_URL")
BROKER = os.environ.get("PSML_TEST_BROKER_URL")


@contextmanager
def scratch_settings(backend, folder):
    common = {"home": folder / ("a long name, with spaces, 100% " * 4).strip(), "lease_seconds": 3}
    if backend == "sqlite":
        yield Settings(**common, database_url=None, broker_url=None)
        return
    name = f"psml_test_{new_id()}"
    url = make_url(SERVER).set(drivername="postgresql+psycopg")
    engine = create_engine(url, isolation_level="AUTOCOMMIT")
    with engine.connect() as admin:
        admin.exec_driver_sql(f"CREATE DATABASE {name} ENCODING 'UTF8' TEMPLATE template0")
        try:
            scratch = url.set(database=name).render_as_string(hide_password=False)
            yield Settings(**common, database_url=scratch, broker_url=BROKER, broker_prefix=name)
        finally:
            admin.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
            if BROKER:
                with redis.Redis.from_url(BROKER) as broker:
                    for key in broker.scan_iter(f"{name}*"):
                        broker.delete(key)
    engine.dispose()


@pytest.fixture(scope="session", params=["sqlite", "postgresql"] if SERVER else ["sqlite"])
def backend(request):
    return request.param


@pytest.fixture
def settings(backend, tmp_path):
    with scratch_settings(backend, tmp_path) as found:
        yield found


@pytest.fixture
def database(settings):
    with closing(Database(settings)) as found:
        migrate(found)
        yield found


@pytest.fixture(scope="module")
def service(backend, tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    with scratch_settings(backend, folder) as found, Service(found, workers=2) as running:
        yield running


@pytest.fixture
def http(service):
    with service.client() as client:
        yield client
