"""The Compose file, with no container engine: its schema, and its commands as plain processes."""

import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import yaml
from sqlalchemy import make_url

from tests.service.harness import (
    PSML,
    bootstrap_job,
    inherited_environment,
    local,
    numbers,
    result,
    submit,
    until,
)
from tests.service.outages import free_port, is_listening
from tests.service.scratch import SERVER, scratch_settings

ROOT = Path(__file__).parents[2]
COMPOSE = ROOT / "docker-compose.yml"


def test_the_file_fits_the_compose_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    done = subprocess.run([*check, COMPOSE], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_little_is_exposed_and_no_secret_has_a_default():
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    published = {name: found["ports"] for name, found in services.items() if "ports" in found}
    assert published == {"api": ["127.0.0.1:8000:8000"]}
    assert {name for name in services if "healthcheck" not in services[name]} == {"migration"}
    assert not {"volumes", "container_name"} & services["worker"].keys()
    assert set(re.findall(r"\$\{\w+PASSWORD(..)", COMPOSE.read_text())) == {":?"}
    assert re.findall(r"^USER (.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE) == ["psml"]


def on_this_machine(database_url, api_port, redis_port):
    """The services, with variables filled in and only their addresses changed."""
    values = {
        "POSTGRES_PASSWORD": make_url(database_url).password or "unasked",
        "REDIS_PASSWORD": "t/w%41o@x",
        "WORKER_PROCESSES": "1",
    }
    text = re.sub(r"\$\{(\w+)[^}]*\}", lambda found: values[found[1]], COMPOSE.read_text())
    text = text.replace("8000", str(api_port)).replace("0.0.0.0", "127.0.0.1")
    text = text.replace("//redis:6379", f"//127.0.0.1:{redis_port}")
    own = yaml.safe_load(text)["services"]["postgres"]["environment"]
    url = "postgresql://{POSTGRES_USER}@postgres:5432/{POSTGRES_DB}"
    assert url.format(**own) in text
    services = yaml.safe_load(text.replace(url.format(**own), database_url))["services"]
    services["redis"]["command"] += ["--bind", "127.0.0.1", "--port", str(redis_port)]
    return services


@pytest.mark.skipif(not (SERVER and shutil.which("redis-server")), reason="needs both servers")
@pytest.mark.slow
def test_the_files_commands_make_a_working_service(tmp_path):
    api_port, redis_port = free_port(), free_port()
    with scratch_settings("postgresql", tmp_path) as scratch, ExitStack() as stack:
        services = on_this_machine(scratch.database_url, api_port, redis_port)

        def start(name, command=None, **options):
            program, *arguments = command or services[name]["command"]
            here = {"psml": PSML, "python": [sys.executable]}.get(program, [program])
            (folder := tmp_path / name).mkdir(exist_ok=True)
            own = services[name]["environment"] | {"PSML_HOME": str(folder), "no_proxy": "*"}
            environment = inherited_environment() | own
            process = subprocess.Popen([*here, *arguments], env=environment, cwd=folder, **options)
            stack.enter_context(process)
            stack.callback(process.terminate)
            return process

        def is_healthy(name):
            return start(name, services[name]["healthcheck"]["test"][1:]).wait() == 0

        start("redis")
        assert start("migration").wait() == 0
        until(lambda: is_listening(redis_port))
        assert not is_healthy("worker")
        for name in ("api", "worker", "worker"):
            start(name)
        until(lambda: is_listening(api_port) and is_healthy("api"))
        token = start("api", ["psml", "user", "add", "ann"], stdout=subprocess.PIPE).stdout.read()
        headers = {"Authorization": b"Bearer " + token.strip()}
        url = f"http://127.0.0.1:{api_port}"
        with httpx.Client(base_url=url, headers=headers, timeout=120, trust_env=False) as http:
            until(lambda: http.get("/healthz").json()["workers"] == 2)
            assert is_healthy("worker")
            job = bootstrap_job(40)
            assert numbers(result(http, submit(http, job))) == local(job)
