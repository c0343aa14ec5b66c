"""How each state looks. It always has an icon and a word, so that none is told by colour alone."""

import re
from html import escape

from django.utils.safestring import SafeString

from saga_monitor.domain.times import MILLISECOND, Micros, describe_span, iso
from saga_monitor.store import clock

# Each has its tone, its icon, and whether it needs a person and so stands out.
LOOKS = {
    "started": ("busy", "play", False),
    "pending": ("busy", "clock", False),
    "executing": ("busy", "clock", False),
    "waiting": ("busy", "clock", False),
    "running": ("busy", "play", False),
    "retrying": ("busy", "retry", False),
    "compensating": ("undo", "undo", False),
    "owed": ("undo", "undo", False),
    "compensated": ("undo", "undone", False),
    "completed": ("ok", "check", False),
    "recovered": ("ok", "check", False),
    "done": ("ok", "check", False),
    "sent": ("ok", "check", False),
    "failed": ("bad", "cross", False),
    "resolved": ("calm", "user", False),
    "skipped": ("calm", "minus", False),
    "cancelled": ("calm", "minus", False),
    "stuck": ("warn", "alert", True),
    "paused": ("warn", "pause", True),
    "unconfirmed": ("warn", "question", True),
    "dead_letter": ("bad", "letter", True),
    "finding": ("warn", "flag", True),
    "open": ("bad", "letter", True),
    "poisoned": ("bad", "cross", True),
    "halted": ("bad", "alert", True),
}
_LAST_INSTANT = 253_402_300_799_000_000
_PLAIN = ("calm", "circle", False)
_INVISIBLE = re.compile("[\x00-\x1f\x7f\u202a-\u202e\u2066-\u2069]")


def look(state: str) -> tuple[str, str, bool]:
    return LOOKS.get(state, _PLAIN)


def icon(name: str) -> SafeString:
    return SafeString(f'<svg class="icon" aria-hidden="true"><use href="#i-{escape(name)}"/></svg>')


def badge(state: str, text: object = "") -> SafeString:
    tone, symbol, loud = look(state)
    classes = f"badge {tone} loud" if loud else f"badge {tone}"
    return SafeString(f'<span class="{classes}">{icon(symbol)}{escape(str(text or state))}</span>')


def copy_button(json_text: str, what: str) -> SafeString:
    label = escape(f"Copy {what}")
    return SafeString(
        f'<button type="button" class="button small quiet" data-copy="{escape(json_text)}" '
        f'aria-label="{label}" title="{label}">{icon("copy")}</button>'
    )


def time_html(instant: Micros | None, show: str = "full") -> str:
    """`full`, `exact`, `clock`, `minute`, `ago` or `since`. The browser puts it into the viewer's zone."""
    if not instant or not 0 < instant < _LAST_INSTANT:
        return "–"
    stamp = iso(instant - instant % MILLISECOND)
    if show in ("ago", "since"):
        text = describe_span(clock.now() - instant) + (" ago" if show == "ago" else "")
    else:
        text = f"{stamp[:10]} {stamp[11:19]} UTC"
    return SafeString(f'<time datetime="{stamp}" data-show="{escape(show)}">{text}</time>')


def visible(text: str) -> str:
    """An id with its control characters spelled out, so that two different ids never look alike."""
    return _INVISIBLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text) or '""'
