"""Whether the Hugging Face Hub answers, and what its failures mean. Its client does the waiting."""

import errno
import functools
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

from zobench.errors import UsageError, ZobenchError

TIMEOUT_SECONDS = 4.0
"""How long the Hub may take to answer before a cached copy is used."""
_BUSY = (429, 500, 502, 503, 504)
_FULL_DISK = re.compile("No space left|Not enough (free )?disk space|quota exceeded", re.IGNORECASE)


class HubError(UsageError):
    """A download failed for a reason that says nothing about what was asked for."""


def hub_is_reachable() -> bool:
    """Whether it answers at once. If not, a cached copy is better than waiting."""
    answer = _answer(TIMEOUT_SECONDS)
    return isinstance(answer, int) and answer not in _BUSY


def why_unreachable() -> str | None:
    """A Hub that says it is busy is there, and its client will wait for it."""
    from huggingface_hub import constants

    answer = _answer(constants.HF_HUB_ETAG_TIMEOUT)
    return answer if isinstance(answer, str) else None


def require_hub(what: str) -> None:
    if cause := why_unreachable():
        raise HubError(
            f"Cannot get {what} from the Hugging Face Hub: {cause}, and there is no cached copy in "
            f"{cache_home()}. Run `zobench fetch` where there is a network, with the same HF_HOME. "
            "Or use local copies with --model FOLDER and --data-dir FOLDER, or run the quick suite "
            "(zobench run --suite quick), which needs no network."
        )


@contextmanager
def downloading(what: str) -> Iterator[None]:
    """Name a fault of the network, the disk or the user's access. Others are the repository's."""
    try:
        yield
    except ZobenchError:
        raise
    except Exception as error:  # each HTTP client and transfer back end has errors of its own
        if cause := next(filter(None, map(_outside_cause, _causes(error))), None):
            raise HubError(f"Cannot download {what}: {cause}") from error
        raise


def cache_home() -> str:
    from huggingface_hub import constants

    return str(constants.HF_HUB_CACHE)


def is_offline() -> bool:
    from huggingface_hub import constants

    switch = os.environ.get("HF_HUB_OFFLINE", "").upper()
    return constants.HF_HUB_OFFLINE or switch in constants.ENV_VARS_TRUE_VALUES


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error and those that led to it, including what a library chose to hide."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _outside_cause(error: BaseException) -> str:
    if _FULL_DISK.search(str(error)):
        return (
            f"the disk that holds {cache_home()} is full, or your quota there is. Free some space, "
            "or set HF_HOME to a folder on a larger disk."
        )
    if getattr(error, "errno", None) in (errno.EACCES, errno.EROFS, errno.ENOTDIR):
        return f"{cache_home()} cannot be written. Set HF_HOME to a folder of your own."
    response = getattr(error, "response", None)
    status = getattr(response, "status_code", None)
    if (
        response is not None
        and status == 403
        and response.headers.get("X-Error-Code") != "GatedRepo"
    ):
        return (
            "the request was refused (HTTP 403). Check that your token may read it "
            "(`hf auth whoami`), and that no proxy blocks the Hub."
        )
    # By name, because the Hub's client has changed its HTTP library more than once.
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if status in _BUSY or kinds & {"TransportError", "ConnectionError", "TimeoutError"}:
        return (
            f"the Hub kept failing ({f'HTTP {status}' if status else str(error).strip()}). Try "
            "again later; whole files are kept. `hf auth login` raises the rate limit."
        )
    return ""


def _answer(seconds: float) -> int | str:
    """The status of its answer, or why there was none."""
    from huggingface_hub import constants

    if is_offline():
        return "offline mode is on (HF_HUB_OFFLINE)"
    endpoint = os.environ.get("HF_ENDPOINT") or constants.ENDPOINT
    answer = _ping(endpoint, seconds, minute=time.monotonic() // 60)
    host = urlsplit(endpoint).netloc.rpartition("@")[2]
    return answer if isinstance(answer, int) else f"{host} cannot be reached ({answer})"


@functools.cache
def _ping(endpoint: str, seconds: float, minute: float) -> int | str:
    """Cached for the minute, since one command asks for a model and several data sets."""
    from huggingface_hub import get_session

    answers: list[int | str] = [f"no answer in {seconds:g} s, which HF_HUB_ETAG_TIMEOUT sets"]

    def ask() -> None:
        try:  # with the Hub's own client, so that proxies and certificates apply
            answers.append(get_session().head(endpoint, follow_redirects=False).status_code)
        except Exception as error:
            answers.append(str(error) or type(error).__name__)

    # A socket timeout would cover neither the name lookup nor the sum over several addresses.
    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(seconds)
    return answers[-1]
