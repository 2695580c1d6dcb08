"""One process of the service, as `psml serve` starts it: `api FD`, `dispatcher` or `worker N`."""

import logging
import socket
import sys

from psml_db.settings import load_settings


def main(role: str, number: int) -> None:
    settings = load_settings()
    logging.basicConfig(format=f"%(asctime)s {role} %(levelname)s %(message)s")
    for package in ("psml_api", "psml_db", "psml_worker"):
        logging.getLogger(package).setLevel(settings.log_level)
    if role == "api":
        from psml_api.server import serve

        serve(settings, socket.socket(fileno=number))
    elif role == "worker":
        from psml_worker.pool import work

        sys.exit(work(settings, number))
    else:
        from psml_worker.dispatcher import dispatch

        dispatch(settings)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 0)
