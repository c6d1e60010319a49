"""An app on Python's http.server that reads no body. It prints what happens, as lines of JSON.

At /stubborn it does read the body, but keeps the connection even when asked to close it.
"""

import itertools
import json
import os
import sys
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

numbers = itertools.count()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def report(self, **event):
        os.write(1, json.dumps({"link": self.link, **event}).encode() + b"\n")

    def handle(self):
        self.link = next(numbers)
        with suppress(ConnectionError):
            super().handle()
        self.report(ended=True)

    def log_message(self, *_):
        pass

    def send_error(self, code, *args):
        self.report(line=self.requestline, headers={})
        super().send_error(code, *args)

    def read_body(self):
        if "Transfer-Encoding" not in self.headers:
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def answer(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        self.report(line=f"{self.command} {self.path}", headers=headers)
        body = b""
        if self.path.startswith("/stubborn"):
            body = self.read_body()
            self.close_connection = False
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = do_DELETE = do_OPTIONS = do_PROPFIND = answer


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
