"""The parts of a `scada` entry whose data pvfleet fetches: from a database, a server or a weather service."""

import re
from typing import Annotated, Literal, Self
from zlib import crc32

from pydantic import BeforeValidator, Field, PlainSerializer, WithJsonSchema, field_validator, model_validator

from pvfleet.schemas.base import DAY, Seconds, Settings
from pvfleet.variables import masked

SERVER_SCHEMES = ("sftp://", "ftp://", "ftps://", "https://", "http://")
SERVICE_CHANNELS = ("ghi", "t_ambient", "wind")
_NEEDS = {"nasa_power": (), "cams": ("email",), "nsrdb": ("api_key", "email"), "solcast": ("api_key",)}
_QUOTED_OR_COMMENT = r"'[^']*'|\"[^\"]*\"|--[^\n]*|/\*.*?\*/"


def channels_of(service: object) -> tuple[str, ...]:
    """The channels that a weather service has. `service` is a name, a mapping or a `Service`."""
    name = service.get("name") if isinstance(service, dict) else getattr(service, "name", service)
    return ("ghi",) if str(name).strip().lower() == "cams" else SERVICE_CHANNELS


def is_server_url(text: str) -> bool:
    """Whether a pattern of `files` lies on an SFTP, FTP or HTTP server."""
    return text.lower().startswith(SERVER_SCHEMES)


def kept_pattern(url: str, name: str | None) -> str:
    """The pattern under which the archive keeps a server's files: the URL without its login, port and query."""
    scheme, _, rest = url.partition("://")
    authority, _, path = rest.partition("/")
    host = re.sub(r":[^:\]]*$", "", authority.rpartition("@")[2])
    path = path.partition("?")[0] if scheme.lower().startswith("http") else path
    return f"server://{name or host.lower()}/{path}"


def _with_days(value: object) -> object:
    days = re.fullmatch(r"(\d{1,4})\s*(d|days?)", str(value).strip().lower())
    return f"{24 * int(days[1])}h" if days else value


Duration = Annotated[Seconds, BeforeValidator(_with_days), WithJsonSchema({"type": "string"})]
# Results quote the plant's settings, and must not show a secret that was typed into them.
Url = Annotated[str, Field(min_length=1), PlainSerializer(masked)]
Key = Annotated[str, Field(min_length=1), PlainSerializer(lambda key: key if key.startswith("${") else "***")]


class Fetch(Settings):
    """How a database, a server or a weather service is asked."""

    every: Duration | None = None
    """How long to wait before the source is asked again, such as 15min or 1d."""
    look_back: Duration | None = None
    """How much is fetched again each time, for late corrections. By default 3d, and more for a weather service."""
    timeout: Annotated[Seconds, Field(le=DAY)] = 120
    """How long one request may take."""
    kept_as: Annotated[str, Field(pattern=r"^[\w.-]+$")] | None = None
    """The name under which the archive keeps its data. By default, that of its table or its host."""
    host_key: str | None = None
    """For SFTP: the fingerprint of the server's key, like SHA256:…. By default, known_hosts must have it."""
    known_hosts: str = "~/.ssh/known_hosts"
    key_file: str | None = None
    """For SFTP: a private key to log in with."""
    ca_file: str | None = None
    """For FTPS and HTTPS: a certificate to trust, such as the server's self-signed one."""


class Database(Settings):
    """The table or query of a database that holds the readings."""

    url: Url
    """As SQLAlchemy takes it. ${NAME} stands for that environment variable."""
    table: Annotated[str, Field(min_length=1)] | None = None
    """A table or a view, or schema.table."""
    query: Annotated[str, Field(min_length=1)] | None = None
    """A SELECT in place of a table. It may use :plant, and :start with :end."""
    where: dict[str, str] = Field(default_factory=dict)
    """Only the rows with these values, like {site: "{plant}"}."""

    @property
    def kept_name(self) -> str:
        """The name under which the archive keeps the rows: the table's, with a hash of any `where` or `query`.

        Another `where` or `query` may select another plant's rows, which must not mix with those already fetched.
        """
        selection = [
            *" ".join((self.query or "").split()).lower().splitlines(),
            *map("=".join, sorted(self.where.items())),
        ]
        name = re.sub(r"[^\w.-]+", "_", self.table or "query")
        return f"{name}-{crc32(repr(selection).encode()):08x}" if selection else name

    @field_validator("query")
    @classmethod
    def _only_reads(cls, query: str | None) -> str | None:
        query = query and query.strip().rstrip(";")
        bare = re.sub(_QUOTED_OR_COMMENT, " ", query or "select", flags=re.DOTALL)
        if ";" in bare or not re.match(r"[\s(]*(select|with)\b", bare, re.IGNORECASE):
            raise ValueError("it must be one SELECT, since pvfleet only reads")
        return query

    @model_validator(mode="after")
    def _has_rows(self) -> Self:
        if (self.table is None) == (self.query is None):
            raise ValueError("give a table or a query, and not both")
        return self


class Service(Settings):
    """A weather service, and the account with it."""

    name: Literal["nasa_power", "cams", "nsrdb", "solcast"]
    api_key: Key | None = None
    """For NSRDB and Solcast, like ${SOLCAST_KEY}."""
    email: Key | None = None
    """The address of your account, for CAMS and NSRDB."""
    url: Url | None = None
    """Another address of the service, such as a mirror's. It does not go with Solcast."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, keys: object) -> object:
        keys = {"name": keys} if isinstance(keys, str) else keys
        if isinstance(keys, dict) and isinstance(keys.get("name"), str):
            return keys | {"name": re.sub(r"[\s-]+", "_", keys["name"].strip().lower())}
        return keys

    @model_validator(mode="after")
    def _has_its_account(self) -> Self:
        if lacking := [key for key in _NEEDS[self.name] if getattr(self, key) is None]:
            raise ValueError(f"{self.name} needs {' and '.join(lacking)}. Write a secret like ${{NAME}}")
        if self.url and self.name == "solcast":
            raise ValueError("solcast takes no url")
        return self
