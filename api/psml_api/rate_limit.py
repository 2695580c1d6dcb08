"""A token bucket for each user, in this API process's memory."""

import threading
import time


class RateLimit:
    """Allows a burst of a minute's requests, and refills evenly."""

    def __init__(self, per_minute: int) -> None:
        self.per_minute = per_minute
        self._buckets: dict[int, tuple[float, float]] = {}
        self._lock = threading.Lock()

    def seconds_to_wait(self, user_id: int) -> float:
        """Zero if the request may go ahead, which then counts."""
        per_second = self.per_minute / 60
        with self._lock:
            now = time.monotonic()
            left, then = self._buckets.get(user_id, (self.per_minute, now))
            left = min(self.per_minute, left + (now - then) * per_second)
            if left < 1:
                return (1 - left) / per_second
            self._buckets[user_id] = left - 1, now
        return 0.0
