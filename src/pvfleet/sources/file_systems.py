"""fsspec's file systems, with the server's identity checked and the errors told apart."""

import ftplib
import logging
import ssl
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, quote, unquote, urlsplit

from fsspec.implementations.ftp import FTPFileSystem

from pvfleet.errors import InputError
from pvfleet.sources.base import Request, SourceError, extra
from pvfleet.sources.failures import explained

_SFTP_PORT, _FTP_PORT = 22, 21
_SOCKET_MARGIN_S = 5  # if the socket's time-out ends first, paramiko does not say that it was a time-out


@dataclass(frozen=True)
class Server:
    files: Any
    path: str
    """The path of the pattern on the server."""
    origin: str = ""
    """For a web server: its scheme, host and port."""
    query: str = ""

    @property
    def is_a_disk(self) -> bool:
        return not self.origin

    def _address(self, path: str) -> str:
        return f"{self.origin}{quote(path)}{'?' * bool(self.query)}{self.query}" if self.origin else path or "/"

    def info(self, path: str) -> dict[str, Any]:
        with explained():
            return dict(self.files.info(self._address(path))) | {"name": path}

    def with_details(self, entry: dict[str, Any]) -> dict[str, Any]:
        """An entry with its size and time, which a web server's list of files lacks."""
        if self.origin and entry.get("size") is None:
            entry |= self.info(entry["name"])
        return entry

    def entries(self, folder: str) -> dict[str, dict[str, Any]]:
        """A folder's entries by name, without hidden ones. A web page's links to anywhere else are passed over."""
        with explained():
            listed = self.files.ls(self._address(f"{folder}/" if self.origin else folder), detail=True)
        entries = {}
        for entry in listed:
            link = urlsplit(entry["name"])
            if self.origin and f"{link.scheme}://{link.netloc}" != self.origin:
                continue
            parent, _, name = (unquote(link.path) if self.origin else entry["name"]).rstrip("/").rpartition("/")
            if parent == folder and not name.startswith("."):
                entries[name] = entry | {"name": f"{folder}/{name}"}
        return entries

    def read(self, path: str) -> bytes:
        with explained(is_reading=True):
            content: bytes = self.files.cat_file(self._address(path))
        return content


@contextmanager
def opened(request: Request, url: str) -> Iterator[Server]:
    """A connection to the SFTP, FTP or web server at `url`, which is closed afterwards."""
    address = urlsplit(url)
    try:
        port = address.port
    except ValueError:
        raise SourceError("not_set_up", "its URL has no port after the colon. Give the password as ${NAME}") from None
    # On a disk, ? and # are a glob's or a name's.
    path = unquote(address.path if address.scheme.startswith("http") else url.partition(address.netloc)[2])
    connect = {"sftp": _sftp, "ftp": _ftp, "ftps": _ftp}.get(address.scheme, _web)
    with explained():
        server, close = connect(request, address, port, path)
    try:
        yield server
    finally:
        with suppress(Exception):
            close()


def _login(address: SplitResult) -> dict[str, str | None]:
    return {
        key: unquote(text) if text else None
        for key, text in (("username", address.username), ("password", address.password))
    }


def _beside(request: Request, name: str) -> Path:
    return request.file.path.parent / Path(name).expanduser()


def _certificates(request: Request) -> ssl.SSLContext:
    name = request.source.fetch.ca_file
    try:
        return ssl.create_default_context(cafile=name and _beside(request, name))
    except OSError:
        raise InputError(f"fetch.ca_file: {name} is missing, or is no certificate") from None


def _sftp(request: Request, address: SplitResult, port: int | None, path: str) -> tuple[Server, Any]:
    paramiko, settings = extra("paramiko", "sftp"), request.source.fetch
    from fsspec.implementations.sftp import SFTPFileSystem

    logging.getLogger("paramiko").setLevel(logging.CRITICAL)  # it prints a traceback for each failure

    class KnownKey(paramiko.MissingHostKeyPolicy):  # type: ignore[name-defined,misc]
        """Accepts only the declared or a known host key. paramiko asks it before any password is sent."""

        def missing_host_key(self, client: Any, hostname: str, key: Any) -> None:
            known_hosts = _beside(request, settings.known_hosts)
            keys = paramiko.HostKeys(str(known_hosts) if known_hosts.is_file() else None)
            wanted = (settings.host_key or "").strip()
            is_declared = wanted.rstrip("=") == key.fingerprint or key.get_base64() in wanted.split()
            if is_declared if wanted else keys.check(hostname, key):
                return
            client.close()
            what = "is not the one that is known" if wanted or keys.lookup(hostname) else "is not known"
            raise SourceError(
                "refused",
                f"the host's key {what}, so no login was sent. If its operator confirms it, set fetch.host_key: "
                f"{key.fingerprint}",
            )

    login, key_file = _login(address), settings.key_file and str(_beside(request, settings.key_file))
    if key_file and not Path(key_file).is_file():
        raise InputError(f"fetch.key_file: there is no {key_file}")
    has_no_login = not (login["password"] or key_file)
    waits = dict.fromkeys(("banner_timeout", "auth_timeout", "channel_timeout"), settings.timeout)
    waits["timeout"] = settings.timeout + _SOCKET_MARGIN_S
    options = {"key_filename": key_file, "allow_agent": has_no_login, "look_for_keys": has_no_login, **login, **waits}
    files = SFTPFileSystem(
        address.hostname, port=port or _SFTP_PORT, host_key_policy=KnownKey(), skip_instance_cache=True, **options
    )
    files.ftp.get_channel().settimeout(settings.timeout)
    return Server(files, path), files.client.close


class _CheckedFtps(FTPFileSystem):  # type: ignore[misc]
    """FTPS that checks the server's certificate. fsspec's class accepts any."""

    def __init__(self, *arguments: Any, context: ssl.SSLContext, **options: Any) -> None:
        self._context = context
        super().__init__(*arguments, tls=True, **options)

    def _connect(self) -> None:
        self.ftp = ftplib.FTP_TLS(context=self._context, timeout=self.timeout)
        self.ftp.connect(self.host, self.port)
        self.ftp.login(*self.cred)


def _ftp(request: Request, address: SplitResult, port: int | None, path: str) -> tuple[Server, Any]:
    options = {"port": port or _FTP_PORT, "timeout": request.source.fetch.timeout, **_login(address)}
    if address.scheme == "ftps":
        files = _CheckedFtps(address.hostname, context=_certificates(request), **options)
    else:
        files = FTPFileSystem(address.hostname, **options)
    return Server(files, path), files.ftp.close


def _web(request: Request, address: SplitResult, port: int | None, path: str) -> tuple[Server, Any]:
    aiohttp, seconds = extra("aiohttp", "https"), request.source.fetch.timeout
    from fsspec.implementations.http import HTTPFileSystem

    async def refuse_all_but_success(response: Any) -> None:
        """A redirect would lead to a host that the plant file does not name."""
        if response.status >= HTTPStatus.MULTIPLE_CHOICES:
            raise aiohttp.ClientResponseError(response.request_info, (), status=response.status)

    login, waits = _login(address), aiohttp.ClientTimeout(total=None, sock_connect=seconds, sock_read=seconds)
    secret = b64encode(f"{login['username']}:{login['password'] or ''}".encode()).decode()
    headers = {"Authorization": f"Basic {secret}"} if login["username"] else {}
    session = {"timeout": waits, "headers": headers, "raise_for_status": refuse_all_but_success}
    options = {"allow_redirects": False, "ssl": _certificates(request), "use_listings_cache": False}
    files = HTTPFileSystem(simple_links=False, encoded=True, client_kwargs=session, skip_instance_cache=True, **options)
    return Server(files, path, f"{address.scheme}://{address.netloc.rpartition('@')[2]}", address.query), lambda: None
