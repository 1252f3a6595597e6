"""Long answers go out gzipped, to a caller that says it can read them."""

import asyncio
import gzip
import re

from aiohttp import web
from aiohttp.typedefs import Handler

_LEAST_BYTES = 1024
_AT_ONCE = 64 * 1024  # more would hold up the event loop
_LEVEL = 5
_ACCEPTED = re.compile(r"(?i)(^|,)\s*gzip\s*(?!\s*;\s*q=0(\.0*)?\s*(,|$))(;|,|$)")


@web.middleware
async def compressed(request: web.Request, handler: Handler) -> web.StreamResponse:
    response = await handler(request)
    body = response.body if isinstance(response, web.Response) else None
    if not (isinstance(response, web.Response) and isinstance(body, bytes) and len(body) >= _LEAST_BYTES):
        return response
    response.headers.add("Vary", "Accept-Encoding")
    if _ACCEPTED.search(request.headers.get("Accept-Encoding", "")):
        is_long = len(body) > _AT_ONCE
        response.body = (
            await asyncio.to_thread(gzip.compress, body, _LEVEL) if is_long else gzip.compress(body, _LEVEL)
        )
        response.headers["Content-Encoding"] = "gzip"
    return response
