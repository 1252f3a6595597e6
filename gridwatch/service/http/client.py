"""The HTTP API from the outside, for `gridwatch alarms`."""

import json
import urllib.error
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http.client import HTTPException
from typing import Any
from urllib.parse import quote, urlencode

from gridwatch.config.schema import Config
from gridwatch.errors import InputError
from gridwatch.service.shard import ADDRESS_FILE

PATIENCE = 30.0  # seconds


class NoAnswerError(Exception):
    """The daemon cannot be reached, or what answers is not one."""


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: object) -> None:
        """The token would go along."""


@dataclass(frozen=True)
class Client:
    url: str
    token: str | None = field(default=None, repr=False)

    def get(self, route: str, **query: object) -> list[dict[str, Any]]:
        """The list that the route is about."""
        given = urlencode({key: value for key, value in query.items() if value is not None})
        listed: list[dict[str, Any]] = self._ask(
            f"{route}?{given}", "entries" if route == "journal" else route
        )
        return listed

    def change(self, grid: str, alarm: str, action: str, body: Mapping[str, object]) -> dict[str, Any]:
        route = f"grids/{quote(grid, safe='')}/alarms/{quote(alarm, safe='')}/{action}"
        answer: dict[str, Any] = self._ask(route, None, json.dumps(body).encode())
        return answer

    def _ask(self, route: str, key: str | None, body: bytes | None = None) -> Any:
        headers = {"Content-Type": "application/json"} if body else {}
        if self.token:
            headers["Authorization"] = f"Bearer {self.token}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), _NoRedirects)
        try:
            request = urllib.request.Request(f"{self.url}/api/v1/{route}", body, headers)
            with opener.open(request, timeout=PATIENCE) as response:
                answer = json.load(response)
                return answer[key] if key else answer
        except urllib.error.HTTPError as error:
            cause = None
            with error, suppress(ValueError, LookupError, TypeError):
                cause = json.load(error)["error"]
            if cause and error.code < 500:
                raise InputError(cause) from None
            raise NoAnswerError(f"{self.url} answered {error.code}: {cause or error.reason}") from None
        except OSError as error:
            raise NoAnswerError(
                f"no daemon answers at {self.url}: {getattr(error, 'reason', error)}"
            ) from None
        except (HTTPException, ValueError, LookupError, TypeError):
            raise NoAnswerError(f"what answers at {self.url} is not a gridwatch daemon") from None


def addresses(config: Config) -> list[str]:
    """Of the daemons that run with this configuration on this host: one, or one for each shard."""
    found = []
    state = config.state.directory
    for path in (state / ADDRESS_FILE, *sorted(state.glob(f"shard-*/{ADDRESS_FILE}"))):
        with suppress(OSError, UnicodeError):
            found.append(path.read_text().strip())
    return list(dict.fromkeys(filter(None, found))) or [config.http.url]
