"""Whether the Hugging Face Hub answers, waiting for it, and what its failures mean."""

import errno
import logging
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from zobench.errors import UsageError, ZobenchError

log = logging.getLogger(__name__)
Result = TypeVar("Result")

TIMEOUT_SECONDS = 4.0
"""How long the Hub may take to answer before a cached copy is used."""
_PATIENT_ATTEMPTS = 3
_REMEMBER_SECONDS = 60.0
_BUSY = (429, 500, 502, 503, 504)
_RETRY_SECONDS = (2, 8)
# The Hub counts requests over five minutes, and others at the same address may use them up again.
_RATE_LIMIT_SECONDS, _MOST_RATE_LIMITS = 60, 6
_FULL_DISK = re.compile("No space left|Not enough (free )?disk space|quota exceeded", re.IGNORECASE)


class HubError(UsageError):
    """A download failed for a reason that says nothing about what was asked for."""


class _Failure(NamedTuple):
    cause: str
    no_network: bool = False


# One command asks for a model and several data sets, and should wait only once.
_answers: dict[tuple[str, bool], tuple[float, _Failure | None]] = {}


def hub_is_reachable() -> bool:
    """Whether it answers at once. If not, a cached copy is better than waiting."""
    return not is_offline() and _failure(patient=False) is None


def require_hub(what: str) -> None:
    """Raise unless the Hub answers within the time that its own client would allow."""
    if (cause := why_unreachable()) is not None:
        raise _unreachable(what, cause)


def why_unreachable() -> str | None:
    if is_offline():
        return "offline mode is on (HF_HUB_OFFLINE)"
    failure = _failure(patient=True)
    return None if failure is None else f"{_host()} cannot be reached ({failure.cause})"


def with_retries(what: str, download: Callable[[], Result]) -> Result:
    """Wait out rate limits and retry passing errors. The repository's own errors are re-raised."""
    retries, rate_limits = list(_RETRY_SECONDS), 0
    while True:
        try:
            return download()
        except ZobenchError:
            raise
        except Exception as error:  # each HTTP client and transfer back end has errors of its own
            if cause := _local_cause(error):
                raise HubError(f"Cannot download {what}: {cause}") from error
            response = _response(error)
            status = response.status_code if response is not None else None
            if status == 429 and rate_limits < _MOST_RATE_LIMITS:
                rate_limits, seconds = rate_limits + 1, _seconds_to_reset(response.headers)
                log.warning("The Hub limits this address's requests. Waiting %d s.", seconds)
            elif status not in _BUSY and not any(map(_is_network_error, causes(error))):
                raise
            elif retries:
                seconds = retries.pop(0)
            else:
                cause = f"HTTP {status}" if status in _BUSY else str(error).strip()
                raise HubError(
                    f"Cannot download {what}: the Hub kept failing ({cause}). Try again later; "
                    "what has arrived is kept. `hf auth login` raises the rate limit."
                ) from error
        time.sleep(seconds)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error and all that led to it, including what a library chose to hide."""
    pending, seen = [error], set()
    while pending:
        if (current := pending.pop(0)) is not None and id(current) not in seen:
            seen.add(id(current))
            yield current
            pending += [current.__cause__, current.__context__]


def cache_home() -> str:
    from huggingface_hub import constants

    return str(constants.HF_HUB_CACHE)


def is_offline() -> bool:
    from huggingface_hub import constants

    switch = os.environ.get("HF_HUB_OFFLINE", "").upper()
    return constants.HF_HUB_OFFLINE or switch in constants.ENV_VARS_TRUE_VALUES


def _unreachable(what: str, cause: str) -> HubError:
    return HubError(
        f"Cannot get {what} from the Hugging Face Hub: {cause}, and there is no cached copy in "
        f"{cache_home()}. Run `zobench fetch` where there is a network, with the same HF_HOME. Or "
        "use local copies with --model FOLDER and --data-dir FOLDER, or run the quick suite "
        "(zobench run --suite quick), which needs no network."
    )


def _local_cause(error: Exception) -> str:
    """What the user must mend, if that is the disk or their access."""
    codes = {cause.errno for cause in causes(error) if isinstance(cause, OSError)}
    if any(_FULL_DISK.search(str(cause)) for cause in causes(error)):
        return (
            f"the disk that holds {cache_home()} is full, or your quota there is. Free some space, "
            "or set HF_HOME to a folder on a larger disk."
        )
    if codes & {errno.EACCES, errno.EROFS, errno.ENOTDIR}:
        return f"{cache_home()} cannot be written. Set HF_HOME to a folder of your own."
    response = _response(error)
    refused = response is not None and response.status_code == 403
    if refused and response.headers.get("X-Error-Code") != "GatedRepo":
        return (
            f"{_host()} refused the request (HTTP 403). Check that your token may read it "
            "(`hf auth whoami`), and that no proxy blocks the Hub."
        )
    return ""


def _response(error: Exception) -> Any:
    responses = (getattr(cause, "response", None) for cause in causes(error))
    return next((each for each in responses if hasattr(each, "status_code")), None)


def _is_network_error(error: BaseException) -> bool:
    # By name, because the Hub's client has changed its HTTP library more than once.
    names = {kind.__name__ for kind in type(error).__mro__}
    return "TransportError" in names or isinstance(error, ConnectionError | TimeoutError)


def _seconds_to_reset(headers: Any) -> int:
    reset = re.search(r"\br=0;\s*t=(\d+)", headers.get("RateLimit", ""))
    stated = reset[1] if reset else headers.get("Retry-After", "")
    return int(stated) + 1 if stated.isdigit() else _RATE_LIMIT_SECONDS


def _endpoint() -> str:
    from huggingface_hub import constants

    return os.environ.get("HF_ENDPOINT") or constants.ENDPOINT


def _host() -> str:
    return urlsplit(_endpoint()).netloc.rpartition("@")[2]


def _failure(patient: bool) -> _Failure | None:
    key = _endpoint(), patient
    if key not in _answers or time.monotonic() - _answers[key][0] > _REMEMBER_SECONDS:
        failure = _ping_with_retries() if patient else _ping(TIMEOUT_SECONDS, _BUSY)
        _answers[key] = time.monotonic(), failure
    return _answers[key][1]


def _ping_with_retries() -> _Failure | None:
    from huggingface_hub import constants

    seconds = constants.HF_HUB_ETAG_TIMEOUT
    for attempt in range(_PATIENT_ATTEMPTS):
        # A Hub that says it is busy is there, and the download will wait for it.
        if (failure := _ping(seconds, ())) is None or failure.no_network:
            return failure
        if not attempt:
            log.warning("%s has not answered in %g s. Trying again.", _host(), seconds)
    return _Failure(
        f"no answer in {_PATIENT_ATTEMPTS} tries of {seconds:g} s, which HF_HUB_ETAG_TIMEOUT sets"
    )


def _ping(seconds: float, failing_statuses: tuple[int, ...]) -> _Failure | None:
    from huggingface_hub import get_session

    try:
        # The Hub's own client, so that proxies and certificates apply as in a download.
        session = get_session()
    except (ImportError, OSError, ValueError) as error:  # a proxy or certificate setting
        return _Failure(str(error), no_network=True)
    outcome: list[_Failure | None] = [_Failure("no answer")]

    def ask() -> None:
        try:
            status = session.head(_endpoint(), timeout=seconds, follow_redirects=False).status_code
        except Exception as error:
            kind = type(error).__name__
            never_connected = kind.startswith(("Connect", "Proxy", "Unsupported", "Invalid"))
            outcome.append(_Failure(str(error) or kind, never_connected))
        else:
            outcome.append(_Failure(f"HTTP {status}") if status in failing_statuses else None)

    # A socket timeout covers neither the name lookup nor the sum over several addresses.
    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(1.1 * seconds)
    return outcome[-1]
