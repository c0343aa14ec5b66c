"""The cause of a dead letter: its error text, less what differs from one letter to the next."""

import re
from functools import lru_cache

_READ, _LONGEST = 1000, 300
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
_RUN = re.compile(r"[-+]?#(?:[-+.,:/#]*#)?")


@lru_cache(maxsize=256)
def cause_of(error: str) -> str:
    """Ids, numbers, hosts and times become `#`. Of a stack trace only the lines above its frames count."""
    message = re.split(r"\n\s+at ", error[:_READ], maxsplit=1)[0]
    masked = _WORD.sub(_mask_word, _VARYING.sub("#", message))
    return " ".join(_RUN.sub("#", masked).split())[:_LONGEST]


def _mask_word(found: re.Match[str]) -> str:
    word = found[0]
    return "#" if any(map(str.isdigit, word)) and not _CLASS_NAME.fullmatch(word) else word
