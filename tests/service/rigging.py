"""A service whose jobs can be held in mid-run, so that no fault depends on timing."""

import json
import os
from collections import Counter
from contextlib import closing
from pathlib import Path

from sqlalchemy import select

from psml_db import tables
from psml_db.database import Database
from psml_db.keys import new_id
from tests.service.harness import Service, bootstrap_job, local, numbers, result, submit, until

REPLICATES = 70


def rigging(folder):
    """The environment in which processes follow the cues in `folder`."""
    paths = [str(Path(__file__).with_name("sabotage")), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "SABOTAGE_FOLDER": str(folder)}


def rigged_service(settings, workers=2, **environment):
    return Service(settings, workers, **rigging(settings.home), **environment)


class RiggedJob:
    """`cues` are the files that sabotage/sitecustomize.py looks for."""

    def __init__(self, service, http, *cues, replicates=REPLICATES):
        self.settings, self.folder = service.settings, service.settings.home / new_id()
        self.folder.mkdir()
        for cue in cues:
            (self.folder / cue).touch()
        self.description = bootstrap_job(replicates, name=self.folder.name)
        self.id = submit(http, self.description)

    def holders(self):
        return [int(path.name.removeprefix("held-")) for path in self.folder.glob("held-*")]

    def runs(self):
        return Counter(map(int, (self.folder / "ran").read_text().split()))

    def query(self, table):
        with closing(Database(self.settings)) as database, database.read() as connection:
            return connection.execute(select(table).where(table.c.job_id == self.id)).all()

    def hold(self, workers=2):
        """Wait until every worker is at the gate, and note which replicates are stored."""
        until(lambda: len(self.holders()) >= workers)
        rows = self.query(tables.outputs)
        last = max(row.stage_number for row in rows)
        stored = [
            row.first_unit + offset
            for row in rows
            if row.stage_number == last
            for offset in range(len(json.loads(row.content)))
        ]
        runs = self.runs()
        self.kept = {unit: runs[unit] for unit in stored}
        assert 0 < len(self.kept) < REPLICATES
        return self

    def release(self):
        (self.folder / "gate").unlink(missing_ok=True)

    def assert_undisturbed(self, http):
        self.release()
        assert numbers(result(http, self.id)) == local(self.description)
        runs = self.runs()
        assert {unit: runs[unit] for unit in self.kept} == self.kept
