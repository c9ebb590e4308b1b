"""The daemon's final results in the order in which they came, for subscribers that catch up."""

import sqlite3
import time
from collections.abc import Sequence
from pathlib import Path
from threading import Lock

import structlog

from streamproc.wire.base import PassMessage
from streamproc.wire.catch_up import FINAL_TOPICS, MAX_PAGE_BYTES, Page, Piece, Request, pack_result

log = structlog.get_logger()

_TABLES = """
CREATE TABLE IF NOT EXISTS pieces (
    place INTEGER, start INTEGER, size INTEGER, kind TEXT, data BLOB, PRIMARY KEY (place, start));
CREATE TABLE IF NOT EXISTS deleted (kind TEXT PRIMARY KEY, place INTEGER);
"""
_MAX_PIECES = 256


class ResultHistory:
    """An SQLite file of about `max_mb` at most, from which the oldest results go. Any thread may use it.

    A result's place is the Unix time in nanoseconds at which it was added, made to increase. It is served
    only after `commit`, because until then a restart may take it back and compute it again.
    """

    def __init__(self, path: Path, max_mb: float) -> None:
        self.newest = self.committed = 0
        self._path, self._max_bytes = path, max_mb * 1e6
        self._lock = Lock()
        self._connection: sqlite3.Connection | None = None
        self._bytes = 0
        self._lost: set[str] = set()

    def append(self, results: Sequence[PassMessage]) -> None:
        """Add all of them, or none and raise `sqlite3.Error` or `OSError`."""
        packed = [(result.kind, pack_result(result)) for result in results]
        with self._lock:
            try:
                with self._database() as database:
                    place, total = self.newest, self._make_room(database, sum(len(d) for _, d in packed))
                    place = max(place + 1, time.time_ns())
                    for kind in self._lost:
                        _note_deleted(database, kind, place)
                    for kind, data in packed:
                        place += 1
                        for start in range(0, len(data), MAX_PAGE_BYTES):
                            row = place, start, len(data), kind, data[start : start + MAX_PAGE_BYTES]
                            database.execute("INSERT INTO pieces VALUES (?, ?, ?, ?, ?)", row)
                self.newest, self._bytes, self._lost = place, total, set()
            except sqlite3.DatabaseError as error:
                self._delete_if_damaged(error)
                raise

    def commit(self) -> None:
        self.committed = self.newest

    def note_lost(self, results: Sequence[PassMessage]) -> None:
        """Let subscribers know, from the next `append` on, that these results are not here."""
        self._lost |= {result.kind for result in results}

    def open(self, last_place: int | None = None) -> None:
        """Take up an earlier run's file, without the results after `last_place`."""
        with self._lock:
            try:
                with self._database() as database:
                    database.execute("DELETE FROM pieces WHERE place > ?", (last_place,))
                    self._measure(database)
            except sqlite3.DatabaseError as error:
                if not self._delete_if_damaged(error):
                    raise

    def read(self, request: Request) -> Page:
        if request.since > max(self.newest, time.time_ns()):
            return Page(refusal=f"the place {request.since} is later than any of this daemon")
        wanted = f"kind IN ({', '.join('?' * len(request.topics))})"
        room, pieces = min(request.max_bytes, MAX_PAGE_BYTES), list[Piece]()
        with self._lock:
            database = self._database()
            query = f"SELECT coalesce(max(place), 0) FROM deleted WHERE {wanted}"
            (deleted,) = database.execute(query, request.topics).fetchone()
            rows = database.execute(
                f"SELECT rowid, place, start, size, length(data) FROM pieces WHERE place > ? AND place <= ? "
                f"AND {wanted} ORDER BY place, start LIMIT {_MAX_PIECES + request.offset // MAX_PAGE_BYTES}",
                (request.since, self.committed, *request.topics),
            ).fetchall()
            for rowid, place, start, size, length in rows:
                first = max(request.offset - start, 0) if place == request.since + 1 else 0
                if first < length and room:
                    with database.blobopen("pieces", "data", rowid, readonly=True) as blob:
                        blob.seek(first)
                        data = blob.read(room)
                    pieces.append(Piece(place=place, start=start + first, size=size, data=data))
                    room -= len(data)
        return Page(pieces=tuple(pieces), deleted=deleted)

    def close(self) -> None:
        with self._lock:
            if self._connection:
                self._connection.close()

    def _database(self) -> sqlite3.Connection:
        if self._connection is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            database = sqlite3.connect(self._path, check_same_thread=False)
            try:
                database.executescript(_TABLES)
                self._measure(database)
            except BaseException:
                database.close()
                raise
            self._connection = database
        return self._connection

    def _measure(self, database: sqlite3.Connection) -> None:
        query = "SELECT coalesce(max(place), 0), total(length(data)) FROM pieces"
        self.newest, self._bytes = database.execute(query).fetchone()
        self.committed = self.newest

    def _make_room(self, database: sqlite3.Connection, new_bytes: int) -> int:
        """Delete the oldest results. Gives the size that the history will have with the new ones."""
        total = self._bytes + new_bytes
        query = "SELECT place, size, kind FROM pieces ORDER BY place LIMIT 1"
        while total > self._max_bytes and (oldest := database.execute(query).fetchone()):
            place, size, kind = oldest
            database.execute("DELETE FROM pieces WHERE place = ?", (place,))
            _note_deleted(database, kind, place)
            total -= size
        return total

    def _delete_if_damaged(self, error: sqlite3.DatabaseError) -> bool:
        if damaged := error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            log.error("history of results begun afresh", path=str(self._path), cause=str(error))
            if self._connection:
                self._connection.close()
            self._connection, self._lost = None, set(FINAL_TOPICS)
            self._path.unlink()
        return damaged


def _note_deleted(database: sqlite3.Connection, kind: str, place: int) -> None:
    database.execute(
        "INSERT INTO deleted VALUES (?, ?) "
        "ON CONFLICT (kind) DO UPDATE SET place = max(place, excluded.place)",
        (kind, place),
    )
