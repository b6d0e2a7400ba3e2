"""Runs the acceptance suites: accept.py RUNNER SUITE...

Their client copes with a refused connection, but crashes if a server that it has just killed resets one while it is
being opened. Nothing has been sent by then, so this reports it as a refusal. No check is changed.
"""

import http.client
import runpy
import sys
from unittest.mock import patch

connect = http.client.HTTPConnection.connect


def connect_or_refuse(connection: http.client.HTTPConnection) -> None:
    try:
        connect(connection)
    except (BrokenPipeError, ConnectionResetError) as error:
        raise ConnectionRefusedError from error


del sys.argv[0]
with patch.object(http.client.HTTPConnection, "connect", connect_or_refuse):
    runpy.run_path(sys.argv[0], run_name="__main__")
