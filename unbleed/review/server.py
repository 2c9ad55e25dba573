"""The web server of a review. Every address begins with a secret, which only its own pages know.

It listens on loopback. It also refuses another host's name, by which a site could reach loopback,
and whatever a browser says comes from another site.
"""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

from filelock import FileLock, Timeout
from flask import Blueprint, Flask, Response, abort, redirect, request, send_file
from werkzeug.serving import BaseWSGIServer, make_server

from unbleed.book.journal import NAME as JOURNAL
from unbleed.book.overview import index_content, link_to, navigation
from unbleed.book.results import PDF, Book
from unbleed.book.stages import Progress
from unbleed.errors import InputError, is_lack_of_memory
from unbleed.outputs import one_line
from unbleed.report.page import rendered
from unbleed.result_sets import SUMMARY
from unbleed.review.acts import Review
from unbleed.review.pictures import leaf_report
from unbleed.review.single_leaf import LeafWork
from unbleed.review.work import BookWork, Work

_HOST, _LOCK, _LEAVES = "127.0.0.1", ".unbleed-review-lock", "leaves/"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


@contextmanager
def reviewing(
    folder: Path, scans: Path | None = None, port: int = 0, progress: Progress | None = None
) -> Iterator[tuple[BaseWSGIServer, str]]:
    """A server that is yet to be started, and its address. At the end a book gets its PDF."""
    if not any((folder / name).is_file() for name in (JOURNAL, SUMMARY)):
        raise InputError(one_line(f"{folder}: it holds no results of `unbleed book` or `restore`"))
    try:
        alone = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(one_line(f"{folder}: it is being reviewed already")) from None
    with alone:
        is_book = (folder / JOURNAL).is_file()
        work = BookWork(folder, scans, progress) if is_book else LeafWork(folder, scans)
        secret, busy, app = secrets.token_urlsafe(24), Lock(), Flask(__name__, static_folder=None)
        app.config["MAX_CONTENT_LENGTH"] = 100_000
        app.register_blueprint(_routes(Review(work), busy), url_prefix=f"/{secret}")
        logging.getLogger("werkzeug").setLevel(logging.ERROR)  # or it would print each address
        server = make_server(_HOST, port, app, threaded=True)
        _guard(app, [f"{name}:{server.port}" for name in (_HOST, "localhost")])
        try:
            yield server, f"http://{_HOST}:{server.port}/{secret}/"
        finally:
            server.server_close()
            with busy:
                work.complete()


def _guard(app: Flask, hosts: list[str]) -> None:
    @app.before_request
    def refuse_others() -> None:
        origin, site = (request.headers.get(name) for name in ("Origin", "Sec-Fetch-Site"))
        is_ours = origin in (None, f"http://{request.host}") and site in (
            None,
            "none",
            "same-origin",
        )
        if request.host not in hosts or not is_ours:
            abort(403)

    @app.after_request
    def confine(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response


def _routes(review: Review, busy: Lock) -> Blueprint:
    """Whatever reads or writes results is `busy`. The record has a lock of its own, so that looking
    at a leaf or accepting a flag need not wait for the next leaf's pictures."""
    routes, work, recording = Blueprint("review", __name__), review.work, Lock()

    @routes.errorhandler(InputError)
    @routes.errorhandler(OSError)
    @routes.errorhandler(MemoryError)
    def explain(error: Exception) -> tuple[dict[str, str], int]:
        return {
            "error": "there is not enough memory" if is_lack_of_memory(error) else str(error)
        }, 400

    @routes.get("/")
    @routes.get("/index.html")
    def overview() -> Any:
        if not work.is_book:
            return redirect(f"{_LEAVES}1")
        content = index_content(_linked(work), work.title, _address)
        return b"".join(rendered("index.html", **content, review=review))

    @routes.get("/navigation.js")
    def script() -> Response:
        return Response(navigation(_linked(work)), mimetype="text/javascript")

    @lru_cache(maxsize=3)
    def page_of(number: int, _: object) -> bytes:
        leaf = review.leaves[number - 1]
        told = {"leaf": number, "report": leaf.report and f"../{_address(leaf.report)}"}
        return b"".join(rendered("report.html", report=leaf_report(work, leaf), review=told))

    def outputs(number: int) -> list[Path]:
        return [
            work.folder / side.output for side in review.leaves[number - 1].sides if side.output
        ]

    def require_leaf(number: int) -> None:
        if not 1 <= number <= len(review.leaves):
            abort(404)

    @routes.get(f"/{_LEAVES}<int:number>")
    def leaf(number: int) -> bytes:
        with busy:
            require_leaf(number)
            if not all(path.exists() for path in outputs(number)):  # moved away, to be redone
                work.correct((), ())
                require_leaf(number)
            times = (path.stat().st_mtime_ns for path in outputs(number))
            return page_of(number, (review.leaves[number - 1], *times))

    @routes.post(f"/{_LEAVES}<int:number>")
    def act(number: int) -> dict[str, Any]:
        if not isinstance(asked := request.get_json(), dict):
            abort(400)
        with recording:
            if asked.get("act") == "accept":
                number = review.do(asked)
            elif asked.get("act") != "look":
                with busy:
                    number = review.do(asked)
            require_leaf(number)
            return {"leaf": number, **review.look_at(number)}

    @routes.get("/files/<path:name>")
    def file(name: str) -> Response:
        with busy:
            if name == PDF:
                work.complete()
            path = work.folder / name
            if name not in work.files() or path.is_symlink() or not path.is_file():
                abort(404)
            return send_file(path)

    return routes


def _linked(work: Work) -> Book:
    """With each leaf's own page here in place of its report."""
    book = work.finished.book
    leaves = (replace(leaf, report=f"{_LEAVES}{n}") for n, leaf in enumerate(book.leaves, 1))
    return replace(book, leaves=tuple(leaves))


def _address(name: str) -> str:
    return name if name.startswith(_LEAVES) else f"files/{link_to(name)}"
