"""The desk's routes."""

from django.urls import path

from saga_monitor.web.views import audit
from saga_monitor.web.views.dead_letters import (
    bulk_pages,
    edit_page,
    letter_list,
    letter_page,
    resend_page,
    triage_actions,
)

urlpatterns = [
    path("dead-letters", letter_list.letters, name="letters"),
    path("dead-letters.csv", letter_list.export, {"kind": "csv"}, name="letters-csv"),
    path("dead-letters.jsonl", letter_list.export, {"kind": "jsonl"}, name="letters-jsonl"),
    path("dead-letters/claim", triage_actions.claim, name="letters-claim"),
    path("dead-letters/unclaim", triage_actions.unclaim, name="letters-unclaim"),
    path("dead-letters/snooze", triage_actions.snooze, name="letters-snooze"),
    path("dead-letters/wake", triage_actions.wake, name="letters-wake"),
    path("dead-letters/<int:letter_id>", letter_page.letter, name="letter"),
    path("dead-letters/<int:letter_id>/retry", letter_page.retry, name="letter-retry"),
    path("dead-letters/<int:letter_id>/resolve", letter_page.resolve, name="letter-resolve"),
    path("dead-letters/<int:letter_id>/whole", letter_page.whole, name="letter-whole"),
    path("dead-letters/<int:letter_id>/edit", edit_page.edit, name="letter-edit"),
    path("dead-letters/<int:letter_id>/retries/<int:send_id>", edit_page.sent, name="letter-sent"),
    path("dead-letters/<int:letter_id>/comment", letter_page.comment, name="letter-comment"),
    path("dead-letters/resolve", bulk_pages.resolve, name="bulk-resolve"),
    path("bulk-retries", bulk_pages.bulks, name="bulks"),
    path("bulk-retries/new", bulk_pages.new, name="bulk-new"),
    path("bulk-retries/start", bulk_pages.start, name="bulk-start"),
    path("bulk-retries/<int:bulk_id>", bulk_pages.bulk, name="bulk"),
    path("bulk-retries/<int:bulk_id>/pause", bulk_pages.pause, name="bulk-pause"),
    path("bulk-retries/<int:bulk_id>/resume", bulk_pages.resume, name="bulk-resume"),
    path("bulk-retries/<int:bulk_id>/cancel", bulk_pages.cancel, name="bulk-cancel"),
    path("saga/<int:row_id>/resend", resend_page.preview, name="letters-resend"),
    path("saga/<int:row_id>/resend/send", resend_page.send, name="letters-resend-send"),
    path("audit", audit.audit, name="audit"),
    path("audit.csv", audit.export, {"kind": "csv"}, name="audit-csv"),
    path("audit.jsonl", audit.export, {"kind": "jsonl"}, name="audit-jsonl"),
]
