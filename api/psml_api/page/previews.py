"""The live picture of a draft. It is bounded in time, and ends when it is no longer wanted."""

from collections.abc import Iterator

import anyio
from fastapi import APIRouter, Request, Response

from psml_api.bodies import Body, SmallBody
from psml_api.helpers.apart import Apart, end_soon
from psml_api.helpers.lanes import PREVIEW
from psml_api.helpers.serving import Allowance
from psml_db.database import Database

router = APIRouter()


@router.post("/preview")
async def preview_job(
    request: Request, apart: Apart, body: SmallBody, sketch: bool = False
) -> Response:
    """As much as can be shown of a job that may be unfinished, and its first fault.

    `stopped` is "late" or "replaced" if there is less than there might have been. After a late one
    the page asks only for a `sketch` of that model, so that sliders need not wait in vain.
    """
    seconds = request.app.state.database.settings.preview_seconds
    latest: dict[int, anyio.CancelScope] = request.app.state.previews
    views, stopped = [b'{"chart":null}'], b"replaced"
    async with apart.while_wanted() as scope:
        if earlier := latest.get(apart.user_id):
            end_soon(earlier)
        latest[apart.user_id] = scope
        try:
            if await apart.so_far(
                _views, body, sketch, lane=PREVIEW, seconds=seconds, pieces=views
            ):
                return Response(views[-1], media_type="application/json")
            stopped = b"late"
        finally:
            if latest.get(apart.user_id) is scope:
                del latest[apart.user_id]
    content = b'{"stopped":"%s",%s' % (stopped, views[-1].removeprefix(b"{"))
    return Response(content, media_type="application/json")


def _views(
    database: Database, user_id: int, body: Body, is_sketch: bool
) -> Iterator[bytes | Allowance]:
    # Imported late: only helpers need the numerical stack.
    from psml_api.page.charts import encoded
    from psml_api.page.live import better_views

    for view in better_views(database, user_id, body.json_object(), is_sketch):
        yield view if isinstance(view, Allowance) else encoded(view)
