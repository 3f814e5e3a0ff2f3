"""As probe.pl, on flup. The argument is `threads` or `fork`. A clean exit writes the file `cleaned-up`."""
import os
import sys
import time
from pathlib import Path

from flup.server import fcgi, fcgi_fork


def app(environ, start_response):
    query = environ["QUERY_STRING"]
    body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
    with open("journal", "a") as journal:
        journal.write(f"{query}\n")
    while query.startswith("hold=") and not os.path.exists(query[5:]):
        time.sleep(0.01)
    start_response("200 OK", [("Content-Type", "text/plain")])
    return [b"%d " % os.getpid() + body]


(fcgi if sys.argv[1] == "threads" else fcgi_fork).WSGIServer(app).run()
Path("cleaned-up").touch()
