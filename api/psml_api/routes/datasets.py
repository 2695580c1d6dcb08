"""Upload, list, read and delete data files."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from psml_api.bodies import Body, SmallBody, UploadBody
from psml_api.dependencies import Db, Deleting, Key, Paging, Transfer, UserId
from psml_api.downloads import BYTES, described, download
from psml_api.helpers.apart import Apart, as_json
from psml_api.helpers.lanes import READING, weigh, weigh_items
from psml_api.openapi import file_body, json_body
from psml_api.problems import documented
from psml_api.uploads import uploaded_file
from psml_api.views import Dataset, Page, UploadedDataset
from psml_core.data.preview import Preview, preview
from psml_core.data.reading import read_table
from psml_core.errors import InputError
from psml_core.job.data import DataSpec
from psml_core.job.files import File
from psml_core.job.schema import validate
from psml_db import datasets
from psml_db.database import Database
from psml_db.keys import storable

router = APIRouter(prefix="/datasets", tags=["data sets"])


@router.post(
    "",
    status_code=201,
    response_model=UploadedDataset,
    responses=documented(413, 415),
    openapi_extra=file_body(),
)
async def upload_dataset(
    apart: Apart,
    body: UploadBody,
    name: Annotated[Key | None, Query(description="The file's name, for messages.")] = None,
) -> Response:
    """Store a text table or an xlsx file. A job names it by its id, in `data.dataset`.

    Bytes that you have stored already give that data set again.
    """
    return await apart.stored(_store, body, name)


def _store(database: Database, user_id: int, body: Body, name: str | None) -> Response:
    shape = _shape(upload := uploaded_file(body, name))
    stored, is_existing = datasets.add(database, user_id, *upload)
    dataset = UploadedDataset(**vars(stored), **shape, existing=is_existing)
    return as_json(dataset, 201, f"/v1/datasets/{dataset.id}")


@router.get("", response_model=Page[Dataset])
async def list_datasets(apart: Apart, paging: Paging) -> Response:
    return await apart.answer(_list, paging.limit, paging.offset, lanes=READING)


def _list(database: Database, user_id: int, limit: int, offset: int) -> Response:
    found = datasets.page(database, user_id, limit, offset)
    weigh_items(len(found))
    return as_json(Page(items=[Dataset(**vars(dataset)) for dataset in found]))


@router.get("/{id}", responses=documented(404))
def read_dataset(database: Db, user_id: UserId, id: Key) -> Dataset:
    return Dataset(**vars(datasets.get(database, user_id, id)))


@router.get("/{id}/content", response_class=Response, responses=described(BYTES) | documented(404))
async def download_dataset(apart: Apart, id: Key, _: Transfer) -> Response:
    """The file, byte for byte."""
    return await apart.answer(_content, id, lanes=READING)


def _content(database: Database, user_id: int, dataset_id: str) -> Response:
    name, content = _file(database, user_id, dataset_id)
    return download(name, BYTES, content)


@router.post(
    "/{id}/preview",
    response_model=Preview,
    responses=documented(404, 413),
    openapi_extra=json_body(DataSpec, {"decimal": ","}),
)
async def preview_dataset(apart: Apart, id: Key, body: SmallBody) -> Response:
    """How the file is read, with the reading options of a job's `data`."""
    return await apart.answer(_preview, id, body)


def _preview(database: Database, user_id: int, dataset_id: str, body: Body) -> Response:
    name, content = _file(database, user_id, dataset_id)
    spec = validate(DataSpec, body.settings(), "data")
    return as_json(preview(read_table(content, name, spec), spec))


@router.delete("/{id}", status_code=204, responses=documented(404))
def delete_dataset(database: Db, user_id: UserId, id: Key, delete: Deleting) -> None:
    """Jobs that were already accepted keep their data."""
    delete(lambda: datasets.remove(database, user_id, id))


def _file(database: Database, user_id: int, dataset_id: str) -> tuple[str, bytes]:
    weigh(datasets.get(database, user_id, dataset_id).size)
    return datasets.read(database, user_id, dataset_id)


def _shape(upload: File) -> dict[str, Any]:
    try:
        table = read_table(upload.content, upload.name, DataSpec())
    except InputError as error:
        # Not a refusal: a job may give the option that makes the file readable.
        return {"note": storable(str(error))}
    return {"columns": list(table.columns), "rows": table.rows}
