"""What the dashboard answers over HTTP. All under `/page/` is the page's own, and may change."""

import time
from collections.abc import Awaitable, Callable
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from apportion.model.errors import ClusterError, InputError
from apportion_orchestrator.views.dashboard.changes import Posted, read_change
from apportion_orchestrator.views.dashboard.guard import Guard
from apportion_orchestrator.views.dashboard.metrics import CONTENT_TYPE, metrics_of
from apportion_orchestrator.views.dashboard.page_state import PageState
from apportion_orchestrator.views.dashboard.timeline import DEFAULT_RANGE, RANGES

MAX_BODY_BYTES = 4096
COMPRESS_FROM_BYTES = 4096
PAGE = Path(__file__).with_name("page")

Send = Callable[[str | None, Posted], Awaitable[object]]

_SPANS = {str(span): span for span in RANGES}
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    # The chart library writes styles of its own into the page.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def application(page_state: PageState, guard: Guard, send: Send | None) -> web.Application:
    """Without a way to `send` changes, it is read-only."""
    files = {path.name: path for path in PAGE.iterdir() if path.suffix in _TYPES}
    files["plotly.js"] = _chart_library()

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        if refusal := guard.refusal(request.method, request.headers):
            return _error(403, refusal)
        return await handler(request)

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    async def file(request: web.Request) -> web.StreamResponse:
        if (path := files.get(request.match_info.get("name", "index.html"))) is None:
            raise web.HTTPNotFound
        return web.FileResponse(path, headers={"Content-Type": _TYPES[path.suffix]})

    async def state(request: web.Request) -> web.Response:
        query = request.query
        if (span := _SPANS.get(query.get("range", str(DEFAULT_RANGE)))) is None:
            return _error(400, f"the range is one of {', '.join(_SPANS)} seconds")
        held, sought = query.getall("held", []), query.get("find", "")
        known = page_state.to_dict(held, query.get("agent"), span, sought)
        more = {"time": time.time(), "control": send is not None}
        return _compressed(web.json_response(known | more))

    async def metrics(_: web.Request) -> web.Response:
        text = metrics_of(page_state.snapshot).encode(errors="replace")
        return _compressed(web.Response(body=text, headers={"Content-Type": CONTENT_TYPE}))

    async def change(request: web.Request) -> web.Response:
        if send is None:
            return _error(403, "the dashboard is read-only; start it with --control")
        if request.content_type != "application/json":  # which no form of another site can send
            return _error(415, "send the change as application/json")
        try:
            await send(*read_change(await request.read()))
        except web.HTTPRequestEntityTooLarge:
            return _error(413, f"a change has at most {MAX_BODY_BYTES} bytes")
        except InputError as error:
            return _error(400, str(error))
        except ClusterError as error:
            return _error(504, str(error))
        return web.json_response({"ok": True, "error": None})

    app = web.Application(middlewares=[guarded], client_max_size=MAX_BODY_BYTES)
    app.on_response_prepare.append(add_headers)
    app.router.add_get("/", file)
    app.router.add_get("/metrics", metrics)
    app.router.add_post("/set", change)
    app.router.add_get("/page/state", state)
    app.router.add_get("/page/{name}", file)
    return app


def _chart_library() -> Path:
    """The JavaScript inside the plotly package, whose Python we need not load."""
    spec = find_spec("plotly")
    path = Path((spec and spec.origin) or "plotly").with_name("package_data") / "plotly.min.js"
    if not path.is_file():
        raise InputError("the installed plotly package lacks its plotly.min.js: reinstall it")
    return path


def _compressed(response: web.Response) -> web.Response:
    if (response.content_length or 0) >= COMPRESS_FROM_BYTES:
        response.enable_compression()
    return response


def _error(status: int, text: str) -> web.Response:
    return web.json_response({"ok": False, "error": text}, status=status)
