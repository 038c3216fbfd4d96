"""Just enough of the Hub's HTTP interface for its clients to load from, on loopback."""

import hashlib
import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

_ROUTE = re.compile(r"/(?:api/)?(?:datasets/|models/)?([^/]+/[^/]+)(?:/([\w-]+)/([^/]+)/?(.*))?")
LOOPBACK_ONLY = """
import sys

def loopback_only(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] != "127.0.0.1":
        raise OSError(f"The test may not contact {arguments[0]}")

sys.addaudithook(loopback_only)
"""
"""How a client's script starts, so that it can reach nothing else."""


def handler(repositories, fault=lambda path: None):
    """``repositories`` maps (id, revision) to the content of each file by its path.

    ``fault`` sees the path of each request first, and may return a status and headers to send.
    """

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            request = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            if failure := fault(self.path):
                return self.reply(failure[0], b"", headers=failure[1])
            route = _ROUTE.fullmatch(urlsplit(self.path).path)
            if not route:
                return self.reply(200, b"")
            name, action, revision, path = (unquote(part or "") for part in route.groups())
            for (known, branch), files in repositories.items():
                commit = hashlib.sha1(f"{known}@{branch}".encode()).hexdigest()
                if known == name and (revision or "main") in (branch, commit):
                    return self.serve(name, commit, files, action, path, request)
            exists = any(known == name for known, _ in repositories)
            self.reply(404, b"", error="RevisionNotFound" if exists else "RepoNotFound")

        def serve(self, name, commit, files, action, path, request):
            if action == "resolve":
                if path in files:
                    return self.reply(200, files[path], commit)
                return self.reply(404, b"", commit, error="EntryNotFound")
            folders = {file.rsplit("/", up)[0] for file in files for up in (1, 2)} - set(files)
            entries = [
                {"type": "file", "path": file, "size": len(content), "oid": commit}
                for file, content in files.items()
            ] + [{"type": "directory", "path": folder, "oid": commit} for folder in folders]
            if action == "tree":
                below = [e for e in entries if e["path"].startswith(f"{path}/" if path else "")]
                direct = [e for e in below if e["path"].rpartition("/")[0] == path]
                body = below if "recursive=true" in self.path.lower() else direct
            elif action == "paths-info":
                body = [e for e in entries if e["path"] in parse_qs(request).get("paths", ())]
            else:
                body = {"id": name, "sha": commit, "siblings": [{"rfilename": f} for f in files]}
            self.reply(200, json.dumps(body).encode())

        def reply(self, status, body, commit="", error="", headers=()):
            self.send_response(status)
            for name, value in dict(headers).items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("ETag", f'"{hashlib.sha1(body).hexdigest()}"')
            self.send_header("X-Repo-Commit", commit)
            self.send_header("X-Error-Code", error)
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(body)

        def log_message(self, *arguments):
            pass

        do_GET = do_HEAD = do_POST = answer

    return Handler


@contextmanager
def serving(*content):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler(*content)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
