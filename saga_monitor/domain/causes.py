"""Reduces a dead letter's error text to its cause, so that letters with the same cause can be grouped."""

import re
from functools import lru_cache

# An error can be megabytes long. Its start says what went wrong, and bounds the patterns' work.
_MAX_ERROR_LENGTH = 1000
# A cause is stored with each group and shown as its title.
_MAX_CAUSE_LENGTH = 300

_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]{0,6}"
_DAY = "(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]{0,6},? )?"
_CLOCK = r"\d\d?:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AP]M)?(?:Z| ?[+-]\d\d:?\d\d| [A-Z]{2,4}T\b| UTC| GMT)?"
_DOMAINS = "com|net|org|io|dev|cloud|app|co|uk|de|eu|us|local|localdomain|lan|internal|svc|corp|example|test"
_VARYING = re.compile(
    "|".join(
        (
            r"(?<![\w.+-])[\w.+-]+@[\w-]+(?:\.[\w-]+)+",  # a mail address
            r"(?<=://)[^\s/'\"]+",  # a URL's host
            r"(?<=\?)[\w%.-]+=[^\s'\"]*",  # and its query
            rf"\b{_DAY}(?:\d\d? {_MONTH}|{_MONTH} +\d\d?),?(?: \d{{4}})?(?: {_CLOCK})?(?: \d{{4}})?",
            rf"\b(?:\d{{4}}-\d\d-\d\d[T ])?{_CLOCK}(?![\w:])",
            r"(?<![\w:])(?=[a-f:]*\d)(?:[0-9a-f]{0,4}:){2,7}[0-9a-f]{1,4}\b",  # IPv6
            r"(?<![\w.-])[a-z][a-z0-9.-]*(?:/[\d.]+)?:\d{2,5}\b",  # host:port, also as Java prints it
            rf"(?<![\w.-])(?:[a-z0-9-]+\.)+(?:{_DOMAINS})(?![\w-]|\.\w)",
            r"(?:(?<=host[=:])|(?<=host[=:][ '\"])|(?<=[a-z_][iI][dD]=)|(?<=\bid=))[\w.-]+",
            r"(?:(?<=@)|(?<=-))[a-f]{6,}\b|\b[a-f]{8,}\b",  # a hash that happens to have no digit
            r"(?<![\w-])[a-z]{2,5}_(?=[A-Za-z]*[A-Z])[A-Za-z]{12,}\b",  # and an id such as ch_AbCdEfGhIjKlMn
        )
    )
)
_WORD = re.compile(r"\w+(?:-\w+)*")
_CLASS_NAME = re.compile(r"[A-Z]\w*(?:Exception|Error)")
# Masks with only punctuation between them, as in `#.#` or `-#`, become one.
_ADJACENT_MASKS = re.compile(r"[-+]?#(?:[-+.,:/#]*#)?")


@lru_cache(maxsize=256)
def cause_of(error: str) -> str:
    """Return an error text with its ids, numbers, hosts and times replaced by `#`.

    Of a stack trace only the lines above its frames count.
    """
    message = re.split(r"\n\s+at ", error[:_MAX_ERROR_LENGTH], maxsplit=1)[0]
    masked = _WORD.sub(_mask_word, _VARYING.sub("#", message))
    return " ".join(_ADJACENT_MASKS.sub("#", masked).split())[:_MAX_CAUSE_LENGTH]


def _mask_word(match: re.Match[str]) -> str:
    """Replace a word that holds a digit, unless it names an exception, such as `S3Exception`."""
    word = match[0]
    return "#" if any(map(str.isdigit, word)) and not _CLASS_NAME.fullmatch(word) else word
