"""What a client library's error says of a server: that it is down, slow, refusing, or has broken off."""

import ftplib
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

from pvfleet.errors import InputError
from pvfleet.sources.base import SourceError, Status

# The libraries are extras, so their errors are recognised by name.
_BROKE_OFF = r"Payload|ChunkedEncoding|IncompleteRead|ContentLength"
_DENIED = r"Authentication|PasswordRequired"
_STATUS_OF_CODE: dict[int, Status] = {
    HTTPStatus.NO_CONTENT: "empty",
    HTTPStatus.REQUEST_TIMEOUT: "timed_out",
    HTTPStatus.GATEWAY_TIMEOUT: "timed_out",
}


@contextmanager
def explained(is_reading: bool = False) -> Iterator[None]:
    """Turns a client library's error into a `SourceError`. While it `is_reading`, a lost connection is `cut_short`."""
    try:
        yield
    except (SourceError, InputError):
        raise
    except Exception as error:
        raise failure_of(error, is_reading) from None


def failure_of(error: BaseException, is_reading: bool = False) -> SourceError:
    """The source's status and reason, from a client library's error and the chain of its causes."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    names, last = " ".join(type(link).__name__ for link in chain), chain[-1]
    words = getattr(last, "strerror", None) or str(last).strip().partition("\n")[0] or type(last).__name__
    for link in chain:
        if isinstance(code := getattr(link, "status", None), int) and "Response" in type(link).__name__:
            return answered(code)
    if any(isinstance(link, ssl.SSLCertVerificationError) for link in chain):
        return SourceError("refused", "its certificate is not trusted. If it is the right one, set fetch.ca_file")
    status: Status = "cut_short" if is_reading or re.search(_BROKE_OFF, names) else "unreachable"
    if "Timeout" in names:
        status, words = "timed_out", "no answer came in time"
    elif isinstance(last, FileNotFoundError) or (isinstance(last, ftplib.error_perm) and "No such" in words):
        status, words = "empty", "there is no such file or folder"
    elif re.search(_DENIED, names) or isinstance(last, PermissionError | ftplib.error_perm):
        status = "refused"
    return SourceError(status, words)


def answered(code: int, words: str = "") -> SourceError:
    """The error for a reply with this HTTP status code. `words` are from the reply's text."""
    phrase = {known.value: f" {known.phrase}" for known in HTTPStatus}.get(code, "")
    status = _STATUS_OF_CODE.get(code, "unreachable" if code >= HTTPStatus.INTERNAL_SERVER_ERROR else "refused")
    is_redirect = HTTPStatus.MULTIPLE_CHOICES <= code < HTTPStatus.BAD_REQUEST
    hint = ". Redirects are not followed, so give the address that it leads to" * is_redirect
    return SourceError(status, f"it answered {code}{phrase}{f': {words}' * bool(words)}{hint}")
