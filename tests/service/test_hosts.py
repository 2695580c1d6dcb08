"""The machines that labs have: odd passwords, certificates, encodings, quotas and full disks."""

import os
import shutil
import subprocess
import sys
from contextlib import closing, contextmanager
from urllib.parse import quote

import pytest
from hypothesis import given, settings, strategies
from kombu.utils.url import parse_url
from sqlalchemy import create_engine, make_url

from psml_cli.cores import cores
from psml_cli.supervisor import Child
from psml_core.errors import PsmlError
from psml_db import users
from psml_db.credentials import usable_url, without_secrets
from psml_db.database import Database
from psml_db.keys import new_id
from psml_db.migrate import migrate
from psml_db.settings import Settings
from psml_worker import broker
from tests.service.harness import (
    PSML,
    Service,
    inherited_environment,
    local,
    numbers,
    ou_job,
    result,
    submit,
    until,
)
from tests.service.outages import free_port, is_listening
from tests.service.scratch import SERVER, scratch_settings

PASSWORD = "p@ss:w/o#r?d%[1];\\ 'é"
needs_postgresql = pytest.mark.skipif(not SERVER, reason="needs PostgreSQL")
needs_redis = pytest.mark.skipif(not shutil.which("redis-server"), reason="needs Redis")


@settings(derandomize=True, max_examples=300)
@given(
    strategies.text("ab1@:/#?[];&=+ \\é", min_size=1),
    strategies.sampled_from(["", "?sslmode=require", "?application_name=a@b"]),
)
def test_a_password_arrives_as_written_or_encoded_or_given_apart(password, options):
    for written, apart in (
        (f":{password}", None),
        (":" + quote(password, safe=""), None),
        ("", password),
    ):
        url = make_url(usable_url(f"postgresql://ann{written}@db:5432/lab{options}", apart))
        assert (url.username, url.password, url.host, url.port, url.database) == (
            "ann",
            password,
            "db",
            5432,
            "lab",
        )
        found = parse_url(usable_url(f"redis://{written}@cache:6379/0", apart))
        assert (found["password"], found["hostname"], found["port"]) == (password, "cache", 6379)


@pytest.mark.parametrize(
    "url",
    ["postgresql://db:5432/lab?user=ann@lab", "redis://[::1]:6379/0", "redis+socket:///run/a@b"],
)
def test_a_url_without_a_password_is_left_alone(url):
    assert usable_url(url, None) == url


def test_every_form_of_a_secret_is_censored():
    found = Settings(
        broker_url=f"redis://:{PASSWORD}@cache",
        database_url="postgresql://db/lab?password=hunter%32",
    )
    text = f"{PASSWORD} {PASSWORD!r} {usable_url(found.broker_url, None)} hunter2"
    assert without_secrets(text, found) == '*** "***" redis://:***@cache ***'


@pytest.mark.parametrize(
    "template",
    [
        {"PSML_BROKER_URL": "redis://:{password}@127.0.0.1:{port}/0"},
        {"PSML_BROKER_URL": "redis://:{password}@127.0.0.1:port/0"},
        {"PSML_DATABASE_URL": "postgresql://ann:{password}@127.0.0.1:{port}/lab"},
        {
            "PSML_DATABASE_URL": "postgresql://ann:{password}@127.0.0.1:{port}/lab?no_such_option={password}"
        },
    ],
)
def test_a_failure_to_connect_shows_no_password(tmp_path, template):
    own = {key: url.format(password="s3/cr#et", port=free_port()) for key, url in template.items()}
    environment = inherited_environment() | own | {"PSML_HOME": str(tmp_path)}
    done = subprocess.run(
        [*PSML, "serve", "--port", "0"],
        env=environment,
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode in (1, 2)
    assert "Error: " in done.stderr
    assert not any(word in done.stderr for word in ("s3", "cr#et", "cr%23et", "Traceback"))


@contextmanager
def redis_server(folder, port, *options):
    child = Child(
        "redis",
        [
            "redis-server",
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--dir",
            str(folder),
            *map(str, options),
        ],
        {},
        (),
    )
    try:
        until(lambda: is_listening(port))
        yield
    finally:
        child.stop()


@needs_redis
@pytest.mark.slow
def test_a_broker_with_an_awkward_password_and_a_certificate(tmp_path):
    key, certificate, port = tmp_path / "key", tmp_path / "certificate", free_port()
    request = [
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=test",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]
    subprocess.run(
        ["openssl", "req", "-x509", *request, "-keyout", key, "-out", certificate],
        check=True,
        capture_output=True,
    )
    options = [
        "--port",
        0,
        "--tls-port",
        port,
        "--tls-cert-file",
        certificate,
        "--tls-key-file",
        key,
        "--tls-auth-clients",
        "no",
    ]
    url, trust = f"rediss://:{PASSWORD}@127.0.0.1:{port}/0", f"?ssl_ca_certs={certificate}"
    with (
        redis_server(tmp_path, port, *options, "--requirepass", PASSWORD),
        scratch_settings("sqlite", tmp_path) as base,
    ):
        for refused in (url, url.replace("127.0.0.1", "localhost") + trust):
            with pytest.raises(PsmlError, match="CERTIFICATE_VERIFY_FAILED"):
                broker.ping(broker.make_app(base.model_copy(update={"broker_url": refused})))
        with (
            Service(base.model_copy(update={"broker_url": url + trust}), 1) as service,
            service.client() as http,
        ):
            assert numbers(result(http, submit(http, ou_job()))) == local(ou_job())
    assert "p@ss" not in service.log.read_text()


@contextmanager
def own_database(options):
    name, url = f"psml_test_{new_id()}", make_url(SERVER).set(drivername="postgresql+psycopg")
    engine = create_engine(url, isolation_level="AUTOCOMMIT")
    with engine.connect() as admin:
        admin.exec_driver_sql(f"CREATE DATABASE {name} TEMPLATE template0 LOCALE 'C' {options}")
        try:
            yield Settings(
                database_url=url.set(database=name).render_as_string(hide_password=False)
            )
        finally:
            admin.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
    engine.dispose()


@needs_postgresql
def test_sql_ascii_serves_and_another_encoding_is_explained():
    with own_database("ENCODING 'SQL_ASCII'") as found, closing(Database(found)) as database:
        migrate(database)
        assert users.authenticate(database, users.add(database, "Łucja")).name == "Łucja"
    with (
        own_database("ENCODING 'LATIN1'") as found,
        closing(Database(found)) as database,
        pytest.raises(PsmlError, match="encoding is LATIN1"),
    ):
        migrate(database)


@needs_postgresql
def test_more_workers_than_the_server_has_connections_for_are_refused(tmp_path):
    with own_database("ENCODING 'UTF8' CONNECTION LIMIT 24") as found:
        environment = inherited_environment() | found.environment() | {"PSML_HOME": str(tmp_path)}
        command = [*PSML, "serve", "--port", "0", "--workers", "3"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert "needs 35 connections" in done.stderr
    assert done.returncode == 1


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "20000 100000"}, 1),
        ({"lab/cpu.max": "400000 100000", "lab/psml/cpu.max": "max 100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_the_default_workers_respect_a_cpu_quota(tmp_path, monkeypatch, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "0::/lab/psml\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores(tmp_path) == expected


@pytest.mark.slow
def test_a_full_disk_is_reported_and_can_be_freed(tmp_path):
    """On a small file system that only this test's processes can see."""
    private = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    mount = 'mount -t tmpfs -o size=48m none "$0"'
    if not shutil.which("unshare") or subprocess.run([*private, mount, tmp_path]).returncode:
        pytest.skip("no file system can be mounted")
    script = [sys.executable, "-m", "tests.service.full_disk", tmp_path]
    subprocess.run([*private, f'{mount}; exec "$@"', tmp_path, *script], check=True, timeout=200)
