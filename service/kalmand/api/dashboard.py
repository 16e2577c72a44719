"""The dashboard's files, and the policy that they run under."""

import mimetypes
from pathlib import Path
from urllib.parse import urlsplit

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

FOLDER = Path(__file__).parent.parent / "dashboard"

# Windows may call these text/plain, and a browser then refuses them as modules.
mimetypes.add_type("text/javascript", ".js")


def policy(tiles: str | None) -> str:
    images = "img-src 'self'"
    if (address := urlsplit(tiles or "")).netloc:
        images += f" {address.scheme}://{address.netloc}" if address.scheme else f" {address.netloc}"
    return "; ".join(
        [
            "default-src 'none'",
            "script-src 'self'",
            "style-src 'self'",
            "connect-src 'self'",
            images,
            "base-uri 'none'",
            "form-action 'none'",
            "frame-ancestors 'none'",
            "require-trusted-types-for 'script'",
        ]
    )


def install(app: FastAPI, tiles: str | None) -> None:
    headers = {
        "Content-Security-Policy": policy(tiles),
        "X-Content-Type-Options": "nosniff",
        # Otherwise a browser may mix the modules of two versions after an upgrade.
        "Cache-Control": "no-cache",
    }

    class Files(StaticFiles):
        async def get_response(self, path: str, scope: Scope) -> Response:
            response = await super().get_response(path, scope)
            response.headers.update(headers)
            return response

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def dashboard() -> Response:
        return FileResponse(FOLDER / "index.html", headers=headers)

    app.mount("/dashboard", Files(directory=FOLDER))
