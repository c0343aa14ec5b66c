"""Seeded damage to valid input. FUZZ_ROUNDS multiplies the rounds, for a longer run."""

import os
import random

_PIECES = (
    *(b"\0", b"\xff", b"\xff" * 9 + b"\x01", b"\xfe\xff\xff\xff\x0f", b"\xdd\x7f\xff\xff\xff", b"\xef\xbb\xbf"),
    *(b"{", b"}", b"[", b"]", b'"', b"'", b":", b",", b"\\", b"\n", b"\r", b"\t", b"- ", b"? ", b"#", b"[" * 300),
    *(b"null", b"true", b"NaN", b"1e999999999999999999999", b"-1", b"9" * 5000, b"\\ud800", b"\\u0000", b"{}", b"[]"),
    *(
        b"&a ",
        b"*a",
        b"<<: ",
        b"!!set ",
        b"!!binary ",
        b"---\n",
        b"%YAML 9.9\n",
        b"|\n",
        b"$key",
        b"(",
        b"\xe2\x80\xa8",
    ),
)


def mutants(samples, rounds, seed):
    chance = random.Random(seed)
    for _ in range(rounds * int(os.environ.get("FUZZ_ROUNDS", "1"))):
        data = bytearray(chance.choice(samples))
        for _ in range(chance.choice((1, 1, 2, 5))):
            start = chance.randrange(len(data) + 1)
            end = start + chance.choice((0, 0, 1, 1, 4, 30, len(data)))
            other = chance.choice(samples)
            borrowed = other[(at := chance.randrange(len(other))) : at + chance.randrange(40)]
            data[start:end] = chance.choice((b"", chance.randbytes(1), borrowed, chance.choice(_PIECES)))
        yield bytes(data)
