"""A row's uniform number U, hashed bit for bit as by Spark's `xxhash64`, so both engines draw the same rows.

This is XXH64 on whole arrays. The libraries would need a Python call for each row.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from survtmle_spark.numeric.arrays import Array

_SPARK_SEED = 42
_P1, _P2, _P3, _P4, _P5 = map(
    np.uint64,
    (0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5),
)
_STRIPE = 32


def uniform(hashes: Array) -> Array:
    u = (hashes.view(np.uint64) >> np.uint64(12)).view(np.int64) + 0.5
    u *= 2.0**-52
    return u


def may_be_below(hashes: Array, cutoff: float) -> Array:
    """True wherever U is below the cutoff, and hardly anywhere else. It is faster than making U."""
    return hashes.view(np.uint64) <= np.uint64(min(int(cutoff * 2**64) + 2**12, 2**64 - 1))


def hashed(seed: int, identity: Sequence[Array | pa.Array]) -> Array:
    """Each column holds 64-bit integers, floats or Arrow text. A column's hash seeds that of the next."""
    state = _hash_words(np.array([seed], dtype=np.int64), np.array([_SPARK_SEED], dtype=np.uint64))
    for column in identity:
        if isinstance(column, pa.Array):
            state = _hash_bytes(column.cast(pa.large_binary()), np.broadcast_to(state, len(column)))
        else:  # adding 0 turns −0.0 into 0.0, as Spark does
            state = _hash_words(column + 0.0 if column.dtype.kind == "f" else column, state)
    return state.view(np.int64)


def _hash_words(words: Array, seed: Array) -> Array:
    return _avalanche(_take_word(seed + _P5 + np.uint64(8), words.view(np.uint64)))


def _hash_bytes(texts: pa.Array, seed: Array) -> Array:
    if not len(texts):
        return seed.copy()
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    padded = bytes(memoryview(data or b"")[ends[0] : ends[-1]]) + bytes(8)
    word_at: Array = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    lengths, start = np.diff(ends), ends[:-1] - ends[0]
    state = seed + _P5
    if len(long := np.flatnonzero(lengths >= _STRIPE)):
        state[long] = _take_stripes(seed[long], word_at, start[long], lengths[long] // _STRIPE)
    state += lengths.view(np.uint64)
    left = lengths % _STRIPE
    at = start + lengths - left
    for size, take in ((8, _take_word), (4, _take_half), (1, _take_byte)):
        while (enough := left >= size).any():
            rows = slice(None) if enough.all() else np.flatnonzero(enough)
            state[rows] = take(state[rows], word_at[at[rows]])
            at[rows] += size
            left[rows] -= size
    return _avalanche(state)


def _take_stripes(seed: Array, word_at: Array, start: Array, stripes: Array) -> Array:
    lanes = np.array([seed + _P1 + _P2, seed + _P2, seed, seed - _P1])
    for stripe in range(stripes.max()):
        rows = np.flatnonzero(stripes > stripe)
        words = word_at[start[rows] + _STRIPE * stripe + np.arange(0, _STRIPE, 8)[:, None]]
        lanes[:, rows] = _rotated(lanes[:, rows] + words * _P2, 31, _P1)
    one = np.uint64(1)
    state = np.sum(
        [_rotated(lane.copy(), bits, one) for lane, bits in zip(lanes, (1, 7, 12, 18), strict=True)], 0
    )
    for lane in lanes:
        state = (state ^ _rotated(lane * _P2, 31, _P1)) * _P1 + _P4
    return state


def _take_word(state: Array, words: Array) -> Array:
    mixed = _rotated(words * _P2, 31, _P1)
    mixed ^= state
    _rotated(mixed, 27, _P1)
    mixed += _P4
    return mixed


def _take_half(state: Array, words: Array) -> Array:
    return _rotated(state ^ (words & np.uint64(2**32 - 1)) * _P1, 23, _P2) + _P3


def _take_byte(state: Array, words: Array) -> Array:
    return _rotated(state ^ (words & np.uint64(255)) * _P5, 11, _P1)


def _avalanche(state: Array) -> Array:
    for bits, factor in ((33, _P2), (29, _P3)):
        state ^= state >> np.uint64(bits)
        state *= factor
    state ^= state >> np.uint64(32)
    return state


def _rotated(words: Array, bits: int, factor: np.uint64) -> Array:
    """Rotates and multiplies in place."""
    low = words >> np.uint64(64 - bits)
    words <<= np.uint64(bits)
    words |= low
    words *= factor
    return words
