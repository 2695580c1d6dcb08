"""No request may take unbounded memory, or hold up another user's."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from psml_core import limits
from psml_core.errors import InputError
from psml_core.job.files import parse_request
from psml_core.job.spec import parse_job
from tests.service.harness import CSV, ou_job, problem, until

ONE_BACKEND = True
BOUNDS = {
    "string": ("maxLength", "enum", "const"),
    "array": ("maxItems",),
    "object": ("maxProperties",),
}


def unbounded(schema, definitions, path):
    if "$ref" in schema:
        name = schema["$ref"].rsplit("/", 1)[1]
        yield from unbounded(definitions[name], definitions, f"{path}:{name}")
    kind, others = schema.get("type"), schema.get("additionalProperties")
    if not {"$ref", "anyOf", "oneOf", "type"} & schema.keys():
        yield path
    if kind in BOUNDS and others is not False and schema.keys().isdisjoint(BOUNDS[kind]):
        yield path
    parts = [
        *schema.get("properties", {}).items(),
        *(("", x) for x in schema.get("anyOf", []) + schema.get("oneOf", [])),
    ]
    parts += [("[]", schema["items"])] if kind == "array" else []
    if isinstance(others, dict):
        parts += [("{}", others), ("key", {"type": "string"} | schema.get("propertyNames", {}))]
    for name, part in parts:
        yield from unbounded(part, definitions, f"{path}.{name}")


def test_every_list_map_and_string_of_every_request_is_bounded(http):
    document = http.get("/openapi.json").json()
    definitions, schemas = document["components"]["schemas"], {}
    for route, operations in document["paths"].items():
        for verb, operation in operations.items():
            bodies = operation.get("requestBody", {}).get("content", {})
            for name, part in [
                *bodies.items(),
                *((p["name"], p) for p in operation.get("parameters", [])),
            ]:
                schemas[f"{verb} {route} {name}"] = part["schema"]
    assert len(schemas) > 40
    assert [
        path for name, schema in schemas.items() for path in unbounded(schema, definitions, name)
    ] == []
    assert list(unbounded({"type": "array", "items": {"type": "string"}}, {}, "")) == ["", ".[]"]


def with_covariance(matrix):
    return ou_job(model={"states": ["X"], "drift": {"X": 0}, "covariance": matrix})


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (with_covariance([[None] * 1000] * 1000), "model.covariance: a job may hold up to 200,000"),
        (with_covariance([["X"] * 1001]), "at most 1000"),
        (ou_job(derived={"x" * 5000: 1}), "the limit is 4,096"),
        (ou_job(derived={"x": "1+" * 5000}), "up to 2,000 characters"),
        (ou_job(**{f"key{n}": 0 for n in range(300_000)}), "up to 200,000"),
    ],
    ids=["nulls", "row", "key", "expression", "keys"],
)
def test_an_oversized_part_is_refused_unread(job, words):
    with pytest.raises(InputError, match=words):
        parse_job(job)


def test_json_is_counted_before_it_is_parsed():
    with pytest.raises(InputError, match="200,000 values"):
        parse_request(b"[" + b"[]," * 5 * limits.JOB_VALUES + b"never read")
    table = {"csv": '1,"[{",\\\n' * 5 * limits.JOB_VALUES}
    assert parse_request(json.dumps(table).encode()) == table


def test_the_same_bytes_are_one_data_set_for_each_user(service, http):
    with ThreadPoolExecutor(3) as pool:
        sent = list(pool.map(lambda _: http.post("/v1/datasets", content=CSV).json(), range(3)))
    assert sorted(one["existing"] for one in sent) == [False, True, True]
    assert {one["id"] for one in sent} == {
        one["id"] for one in http.get("/v1/datasets").json()["items"]
    }
    assert http.get("/v1/me").json()["used"]["bytes"] == len(CSV)
    with service.client() as other:
        assert other.post("/v1/datasets", content=CSV).json()["id"] != sent[0]["id"]


def large_helpers(service):
    [api] = service.pids("api")
    return [p for p in psutil.Process(api).children(recursive=True) if p.nice() > os.nice(0)]


@pytest.mark.slow
def test_large_requests_that_never_end_hold_up_no_small_one(service, http):
    rows = "".join(f"{t},{t % 7}.123456789\n" for t in range(600_000))
    large = ou_job(data={"csv": "t,X\n" + rows, "time": "t"})
    with ThreadPoolExecutor(2) as pool, service.client() as ann, service.client() as bob:
        waiting = [pool.submit(user.post, "/v1/check", json=large) for user in (ann, bob)]
        until(lambda: len(large_helpers(service)) == 2)
        for helper in (frozen := large_helpers(service)):
            helper.suspend()
        try:
            assert http.post("/v1/check", json=ou_job()).status_code == 200
            assert not any(request.done() for request in waiting)
        finally:
            frozen[0].kill()
            frozen[1].resume()
        killed, finished = sorted(
            (request.result() for request in waiting), key=lambda r: -r.status_code
        )
    assert "died" in problem(killed, 503)
    assert finished.json()["rows"] == 600_000


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
def test_many_large_bodies_take_little_memory(service):
    def peak():
        status = Path(f"/proc/{service.pids('api')[0]}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024

    def send(_):
        with service.client() as http:
            return http.post("/v1/jobs", content=body).status_code

    body, before = b" " * 30 * 2**20, peak()
    with ThreadPoolExecutor(12) as pool:
        assert set(pool.map(send, range(12))) == {422}
    assert peak() - before < len(body)
