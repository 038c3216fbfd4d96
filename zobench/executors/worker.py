"""The program of a local worker: answer jobs from the socket that the parent passed."""

import contextlib
import gc
import importlib
import logging
import os
import signal
import sys
from multiprocessing.connection import Connection
from typing import Any

from zobench.executors.base import answer_of
from zobench.executors.context import Context, noting_signals


def serve(connection: Connection, modules: list[str]) -> None:
    parent = os.getppid()

    def send(kind: str, content: Any) -> None:
        with contextlib.suppress(OSError):
            connection.send((kind, content))

    with noting_signals(signal.SIGINT, signal.SIGTERM) as signals:
        # Import while the parent is still planning.
        for module in modules:
            importlib.import_module(module)

        context = Context(
            # An orphan checkpoints and leaves, which frees its claim for the next command.
            should_stop=lambda: bool(signals) or os.getppid() != parent,
            report=lambda news: send("progress", news),
            is_reused=True,
            retire=lambda: send("retire", None),
        )
        while True:
            try:
                job = connection.recv()
            except (EOFError, OSError):
                return
            send("answer", answer_of(job, context))
            signals.clear()
            # What outlives a job is libraries. Scanning them in every collection is slow.
            gc.freeze()


if __name__ == "__main__":
    logging.basicConfig(format="warning: %(message)s")
    serve(Connection(int(sys.argv[1])), sys.argv[2:])
    gc.unfreeze()  # or extension modules report leaks at exit
