"""Settings for a service that leaves nothing behind."""

import os
from contextlib import contextmanager

import redis
from sqlalchemy import create_engine, make_url

from psml_db.keys import new_id
from psml_db.settings import Settings

SERVER = os.environ.get("PSML_TEST_DATABASE_URL")
BROKER = os.environ.get("PSML_TEST_BROKER_URL")
BACKENDS = ["sqlite", "postgresql"] if SERVER else ["sqlite"]


@contextmanager
def scratch_settings(backend, folder, **changes):
    common = {
        "home": folder / ("a long name, with spaces, 100% " * 4).strip(),
        "lease_seconds": 4,
    } | changes
    if backend == "sqlite":
        yield Settings(**common, database_url=None, broker_url=None)
        return
    name = f"psml_test_{new_id()}"
    url = make_url(SERVER).set(drivername="postgresql+psycopg")
    engine = create_engine(url, isolation_level="AUTOCOMMIT")
    with engine.connect() as admin:
        admin.exec_driver_sql(f"CREATE DATABASE {name} ENCODING 'UTF8' TEMPLATE template0")
        try:
            scratch = url.set(drivername="postgresql", database=name).render_as_string(
                hide_password=False
            )
            yield Settings(**common, database_url=scratch, broker_url=BROKER, broker_prefix=name)
        finally:
            admin.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
            if BROKER:
                with redis.Redis.from_url(BROKER) as broker:
                    for key in broker.scan_iter(f"{name}*"):
                        broker.delete(key)
    engine.dispose()
