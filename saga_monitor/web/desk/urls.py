"""The desk's routes."""

from django.urls import path

from saga_monitor.web.desk import letter_list, letter_page, sharing

urlpatterns = [
    path("dead-letters", letter_list.letters, name="letters"),
    path("dead-letters/claim", sharing.claim, name="letters-claim"),
    path("dead-letters/unclaim", sharing.unclaim, name="letters-unclaim"),
    path("dead-letters/snooze", sharing.snooze, name="letters-snooze"),
    path("dead-letters/wake", sharing.wake, name="letters-wake"),
    path("dead-letters/<int:letter_id>", letter_page.letter, name="letter"),
    path("dead-letters/<int:letter_id>/retry", letter_page.retry, name="letter-retry"),
    path("dead-letters/<int:letter_id>/resolve", letter_page.resolve, name="letter-resolve"),
    path("dead-letters/<int:letter_id>/reveal", letter_page.reveal, name="letter-reveal"),
    path("dead-letters/<int:letter_id>/comment", letter_page.comment, name="letter-comment"),
]
