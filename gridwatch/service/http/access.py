"""The one gate before every route. It goes by the method, so a new route is guarded without a word here."""

from base64 import b64decode

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from gridwatch.service.parts import Parts
from gridwatch.service.users import Caller, Users

PROBES = ("/healthz", "/readyz")  # an orchestrator has no token
_READING = ("GET", "HEAD")
_WRONG = "the token is missing or wrong"


def gate(parts: Parts) -> Middleware:
    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        users = parts.settings.users  # a reload replaces them
        anonymous, route = users.config.anonymous, request.match_info.route.resource
        path = route.canonical if route else None
        if request.method not in _READING:
            operator_of(request, users)
        elif anonymous != "read" and caller_of(request, users) is None:
            if path in PROBES:
                return web.json_response({}, status=(await handler(request)).status)
            if (anonymous, path) != ("metrics", "/metrics"):
                # With this challenge a browser asks for the name and the token by itself.
                challenge = {"WWW-Authenticate": 'Basic realm="gridwatch", charset="UTF-8"'}
                raise web.HTTPUnauthorized(text=_WRONG, headers=challenge)
        return await handler(request)

    return guarded


def caller_of(request: web.Request, users: Users) -> Caller | None:
    """None for a stranger."""
    return _by_token(request, users) or _by_proxy(request, users)


def operator_of(request: web.Request, users: Users) -> Caller:
    """Refuses anyone else."""
    if not users.anyone_operates:
        raise web.HTTPForbidden(
            text="changes are off until http.token_env or http.token_file is set, or a user may operate"
        )
    if (caller := caller_of(request, users)) is None:
        raise web.HTTPUnauthorized(text=_WRONG, headers={"WWW-Authenticate": "Bearer"})
    if caller.role != "operate":
        raise web.HTTPForbidden(text=f"{caller.name} may read, but not operate")
    # A browser adds a password or a proxy's cookie to a form that another site posts. No form is JSON.
    is_deliberate = _authorization(request)[0] == "bearer" and _by_token(request, users)
    if not is_deliberate and request.content_type != "application/json":
        raise web.HTTPForbidden(text="without a bearer token, a change needs Content-Type: application/json")
    return caller


def _authorization(request: web.Request) -> tuple[str, str]:
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower(), credentials.strip()


def _by_token(request: web.Request, users: Users) -> Caller | None:
    """What is not one of our tokens is no error: it may have been meant for a proxy."""
    scheme, credentials = _authorization(request)
    if scheme != "basic":
        return users.with_token(credentials) if scheme == "bearer" else None
    try:
        name, _, token = b64decode(credentials).decode().partition(":")
    except ValueError:
        return None
    caller = users.with_token(token)
    return caller if caller and caller.name in (None, name) else None


def _by_proxy(request: web.Request, users: Users) -> Caller | None:
    """Of two names, one is the client's own, which the proxy failed to remove."""
    names = request.headers.getall(users.config.proxy.header, []) if users.config.proxy else []
    return users.named_by_proxy(request.remote, names[0].strip()) if len(names) == 1 else None
