"""Compresses records' values and sagas' summaries into Zstandard frames, and reads those back.

They are too short to be compressed alone, so each frame names a stored dictionary: see `dictionary_training`.

Pass many at a time. Each call to the library gives up the GIL, and a busy thread then keeps it for a millisecond.
"""

from collections import defaultdict
from collections.abc import Sequence
from enum import StrEnum
from functools import lru_cache

import zstandard
from zstandard import ZstdCompressionDict, ZstdCompressor, ZstdDecompressor

from saga_monitor.store import sql
from saga_monitor.store.models import CompressionDictionary

LEVEL = 3
"""Higher levels take several times as long, and gain nothing on texts this short."""
# A build against the system's libzstd has no calls for many frames at once.
_HAS_BATCH_CALLS = {"multi_compress_to_buffer", "multi_decompress_to_buffer"} <= zstandard.backend_features


class Kind(StrEnum):
    """Says what a dictionary is for."""

    VALUES = "values"
    SUMMARIES = "summaries"


class MissingDictionaryError(Exception):
    """The store has a frame without its dictionary."""


def latest_dictionary(kind: Kind) -> ZstdCompressionDict | None:
    """Return the dictionary to compress with, or None while there is none.

    The store is asked each time: after a restore, it may lack one that this process has used.
    """
    condition = "kind = ? AND content IS NOT NULL ORDER BY renew_at DESC LIMIT 1"
    rows = sql.select(CompressionDictionary, ("id",), condition, kind.value)
    return _dictionary(rows[0][0]) if rows else None


def compress(dictionary: ZstdCompressionDict, contents: list[bytes]) -> list[bytes]:
    """Return a frame for each of these contents, none of which may be empty."""
    compressor = ZstdCompressor(level=LEVEL, dict_data=dictionary)
    if not (contents and _HAS_BATCH_CALLS):
        return [compressor.compress(content) for content in contents]
    frames = compressor.multi_compress_to_buffer([*contents])
    return [frames[index].tobytes() for index in range(len(contents))]


def decompress(frames: Sequence[bytes]) -> list[bytes]:
    """Return the content of each frame, whichever dictionaries they name. Raises `MissingDictionaryError`."""
    indexes_by_dictionary = defaultdict(list)
    for index, frame in enumerate(frames):
        indexes_by_dictionary[zstandard.get_frame_parameters(frame).dict_id].append(index)
    contents: dict[int, bytes] = {}
    for dictionary_id, indexes in indexes_by_dictionary.items():
        read = _decompress_with(_dictionary(dictionary_id), [frames[index] for index in indexes])
        contents.update(zip(indexes, read, strict=True))
    return [contents[index] for index in range(len(frames))]


def is_frame(data: bytes | memoryview) -> bool:
    """Tell a frame from a MessagePack array. A record's value may begin with anything, so this cannot tell for one."""
    return data[: len(zstandard.FRAME_HEADER)] == zstandard.FRAME_HEADER


def _decompress_with(dictionary: ZstdCompressionDict, frames: list[bytes]) -> list[bytes]:
    decompressor = ZstdDecompressor(dict_data=dictionary)
    if not _HAS_BATCH_CALLS:
        return [decompressor.decompress(frame) for frame in frames]
    contents = decompressor.multi_decompress_to_buffer([*frames])
    return [contents[index].tobytes() for index in range(len(frames))]


@lru_cache(maxsize=64)
def _dictionary(dictionary_id: int) -> ZstdCompressionDict:
    rows = sql.select(CompressionDictionary, ("content",), "id = ?", dictionary_id)
    if not rows:
        table = CompressionDictionary._meta.db_table
        raise MissingDictionaryError(f"{table} lacks the dictionary {dictionary_id}: restore that table from a backup")
    dictionary = ZstdCompressionDict(rows[0][0])
    dictionary.precompute_compress(level=LEVEL)
    return dictionary
