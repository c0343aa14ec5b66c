"""What English names suggest. Every use adds to evidence from the traffic's structure, and none is needed."""

import re
from functools import lru_cache
from itertools import pairwise

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_COMPOUNDS = {"outof", "timedout", "timeout", "rollback", "rolledback", "deadletter"}


class Hint:
    """Fits a name of which one whole word fits, or a compound such as `timed_out`."""

    def __init__(self, patterns: str) -> None:
        self._pattern = re.compile("|".join(patterns.split()))

    def fits(self, *names: str) -> bool:
        return any(self._pattern.fullmatch(word) for name in names for word in _words_and_pairs(name))


FAILURE = Hint(
    r"fail\w* error\w* err reject\w* declin\w* denied refus\w* insufficient unavailable invalid timeout timedout "
    r"expired lapsed abort\w* exceeded exception bounced ko nok nack not outof unsuccessful false"
)
UNDO = Hint(
    r"cancel\w* refund\w* releas\w* compensat\w* rollback rolledback revert\w* revers\w* undo\w* void\w* revok\w* "
    r"withdrawn restor\w* restock\w* "
    r"un(?:assign|reserv|lock|block|book|regist|link|freez)\w* de(?:alloc|provis|activ)\w*"
)
SUCCESS = Hint(r"complet\w* succe\w* fulfil\w* finish\w* done confirmed approved ok true delivered")
ENDING = Hint(r"complet\w* succeeded fulfil\w* finish\w* done ended closed")
COMMAND = Hint(r"commands? cmds? requests? req")
REPLY = Hint(r"reply replies responses? resp results?")
PAST = Hint(r"\w{2,}[^e]ed sent paid held done taken made")
KIND_FIELD = Hint(r"type kind event status state action command op operation outcome success\w* ok step result")
ERROR_FIELD = Hint(r"errors? err reason cause exception failure")
SAGA_ID = Hint(r"saga")
FLOW_ID = Hint(r"correlation workflow process transaction subject")
FOREIGN_ID = Hint(r"trace\w* span session customer user tenant")
DEAD_LETTERS = Hint(r"dlq dlt dead deadletters? poison parking")
RETRY = Hint(r"retry retries")
AUDIT = Hint(r"audit logs? heartbeats? metrics? analytics")
PERSONAL = Hint(r"e?mail phone address password secret iban ssn cvv pan card passport birth\w*")
FILLER = Hint(r"in out events? topics? commands? cmds? requests? req reply replies responses? service saga v com org")


@lru_cache(maxsize=8192)
def words_of(name: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in _WORD.findall(name.removeprefix("$headers.")))


@lru_cache(maxsize=8192)
def _words_and_pairs(name: str) -> tuple[str, ...]:
    found = words_of(name)
    return (*found, *(one + other for one, other in pairwise(found) if one + other in _COMPOUNDS))


def stems_of(name: str) -> set[str]:
    """Equal for `ReserveStock`, `stock.reserved` and `stock_reservation`."""
    return {word.removeprefix("un")[:4] for word in words_of(name) if len(word) > 2 and not FILLER.fits(word)}
