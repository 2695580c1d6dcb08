"""The thread that speaks for a worker process while its main thread is in compiled code."""

import logging
import math
import threading
import time

from psml_db import leases, processes
from psml_db.database import UNAVAILABLE, Database
from psml_db.keys import new_id
from psml_db.leases import Lease
from psml_db.processes import Role

logger = logging.getLogger(__name__)


class Heartbeat:
    """Announces the process, renews `lease`, and sets `lost` to a lease that it could not renew."""

    def __init__(self, database: Database, lease_seconds: float, role: Role) -> None:
        self.lease: Lease | None = None
        self.lost: Lease | None = None
        self.reaches_broker = True
        self._database = database
        self._seconds = lease_seconds
        self._worker_id, self._role = new_id(), role
        self._announce_at = self._round_trip = 0.0
        # When the beat under way began; and when one last found the database out of reach.
        self._asking_since, self._cut_off_at = math.inf, -math.inf
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join()
        processes.retire(self._database, self._worker_id)

    def was_cut_off(self, lease: Lease) -> bool:
        """Whether the database has been out of reach since the lease was claimed."""
        return self._is_late() or self._cut_off_at > lease.claimed_at

    def _is_late(self) -> bool:
        """A short outage raises nothing: the answer only comes late."""
        return time.monotonic() - self._asking_since > self._seconds / 2

    def _beat(self) -> None:
        while True:
            self._asking_since, is_away = time.monotonic(), False
            try:
                self._announce()
                lease = self.lease
                if lease is not None and not leases.renew(self._database, lease, self._seconds):
                    self.lost = lease
            except UNAVAILABLE as error:
                logger.warning("the database is unavailable: %s", error)
                is_away = True
            except Exception:
                logger.exception("a heartbeat failed")
            if is_away or self._is_late():
                self._cut_off_at = time.monotonic()
            self._asking_since = math.inf
            # Renewing is also how a cancellation is noticed, hence at least once a second.
            if self._stop.wait(min(1.0, self._seconds / 5)):
                return

    def _announce(self) -> None:
        if time.monotonic() < self._announce_at:
            return
        self._round_trip = self._round_trip or self._database.round_trip_seconds()
        facts = self._role, self.reaches_broker, self._round_trip
        processes.announce(self._database, self._worker_id, self._seconds, *facts)
        self._announce_at = time.monotonic() + self._seconds / 4
