"""ROS 2's SQLite storage, with or without metadata and type definitions."""

from __future__ import annotations

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from beblid_ros.formats.bags.raw import DamageError, RawMessage, Wanted, short_kind

MARK = b"SQLite format 3\0"


def scan(path: Path, wanted: Wanted) -> Iterator[RawMessage]:
    with ExitStack() as stack:
        logs = [
            log for suffix in ("-wal", "-journal") if (log := Path(f"{path}{suffix}")).is_file() and log.stat().st_size
        ]
        if logs:
            # After a crash the last messages are in the log. Replaying it writes, so it happens on a copy.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            path, *_ = (Path(shutil.copyfile(file, folder / file.name)) for file in (path, *logs))
        try:
            address = path.resolve().as_uri() + ("" if logs else "?immutable=1")
            database = stack.enter_context(closing(sqlite3.connect(address, uri=True, check_same_thread=False)))
            # Makes SQLite accept a file that is shorter than its header says.
            database.execute("PRAGMA writable_schema = ON")
            topics = {
                key: (str(name), short_kind(str(kind)))
                for key, name, kind in database.execute("SELECT id, name, type FROM topics")
            }
            # One row a query: a cursor reads ahead, and would lose the last good row to the first bad one.
            following, number = "SELECT id, topic_id, timestamp FROM messages WHERE id > ? ORDER BY id LIMIT 1", -1
            while row := database.execute(following, (number,)).fetchone():
                number, (topic, kind) = row[0], topics[row[1]]
                data = (
                    database.execute("SELECT data FROM messages WHERE id = ?", (number,)).fetchone()[0]
                    if wanted(topic)
                    else b""
                )
                yield RawMessage(topic, kind, False, int(row[2]), bytes(data))
        except (sqlite3.Error, KeyError, TypeError, ValueError) as error:
            raise DamageError(f"it is cut short or damaged ({error})") from error
