"""An action on many letters is bounded by its preview."""

import pytest

from saga_monitor.domain.times import DAY, MILLISECOND
from saga_monitor.services.bulk_actions.control import start_bulk
from saga_monitor.services.bulk_actions.retry_plan import preview_bulk
from saga_monitor.services.dead_letters.reopen import reopen_letter
from saga_monitor.services.dead_letters.resolve import preview_resolve, resolve_letter, resolve_letters
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import ConflictError, InvalidError
from saga_monitor.store.models import DeadLetter, Saga, StoredPreview
from tests.support.store import OPERATOR


def the_group():
    return DeadLetter.objects.earliest("id").group


def with_status(status):
    return sorted(DeadLetter.objects.filter(status=status).values_list("id", flat=True))


def preview(action, **selection):
    return action(active_definitions(fresh=True), Selection(**selection))


def test_resolving_a_group_closes_the_letters_that_the_preview_counted_and_no_later_ones(app):
    seen = app.failed_refunds(13)
    app.clock.now += 7  # An `as_of` has to keep its microseconds.
    shown = preview(preview_resolve, group=the_group())
    later = app.failed_refunds(5)
    assert resolve_letters(OPERATOR, Selection(group=the_group(), as_of=shown.as_of), "by hand") == (13, 0)
    assert shown.letter_ids == with_status("resolved") == sorted(seen)
    assert with_status("open") == sorted(later)


def test_retrying_a_group_sends_the_letters_that_the_preview_counted_and_no_later_ones(app):
    app.kafka.on_send = app.confirm_refund
    seen = app.failed_refunds(4)
    plan = preview(preview_bulk, group=the_group())
    app.failed_refunds(2)
    bulk = start_bulk(active_definitions(), OPERATOR, Selection(group=the_group(), as_of=plan.as_of), canary=0)
    app.run_for(2)
    assert (bulk.total, len(app.kafka.sent), with_status("recovered")) == (4, 4, sorted(seen))


def test_a_letter_that_was_being_stored_during_the_preview_is_left_out(app):
    app.failed_refunds(1)
    app.clock.now += DAY
    shown = preview(preview_resolve, group=the_group())
    app.clock.now -= DAY // 2
    app.failed_refunds(1)
    assert resolve_letters(OPERATOR, Selection(group=the_group(), as_of=shown.as_of), "by hand") == (1, 0)


def test_a_letter_that_the_preview_skipped_is_not_sent_though_it_has_become_safe(app):
    ids = app.failed_refunds(2)
    payments = app.kafka.add_group("payments", ["refund"])
    app.kafka.produce("refund", {"id": "o0"})
    app.ingest()
    app.track_groups()
    plan = preview(preview_bulk, ids=ids)
    assert plan.skipped_because == {"unsafe": 1}
    payments.commit_delay = 0
    app.skip(6)
    assert preview(preview_bulk, ids=ids).skipped_because == {}

    bulk = start_bulk(active_definitions(), OPERATOR, Selection(ids, as_of=plan.as_of))
    app.run_for(2)
    assert (bulk.skipped_because, [record.key for record in app.kafka.sent]) == ({"unsafe": 1}, [b"k1"])


def test_a_letter_that_was_closed_in_the_preview_and_reopened_since_is_not_resolved(app):
    ids = app.failed_refunds(2)
    resolve_letter(OPERATOR, ids[0], "by hand")
    shown = preview(preview_resolve, ids=ids)
    reopen_letter(OPERATOR, ids[0], "it was not")
    assert resolve_letters(OPERATOR, Selection(ids, as_of=shown.as_of), "by hand") == (1, 1)
    assert with_status("open") == [ids[0]]


def test_closing_the_sagas_too_spares_one_that_has_gained_a_letter_since_the_preview(app):
    ids = app.failed_refunds(2)
    shown = preview(preview_resolve, group=the_group())
    app.kafka.dead_letter(app.kafka.produce("free", {"id": "o1"}))
    app.ingest()
    resolve_letters(OPERATOR, Selection(group=the_group(), as_of=shown.as_of), "by hand", close_sagas=True)
    assert (with_status("resolved"), len(with_status("open"))) == (sorted(ids), 1)
    assert dict(Saga.objects.values_list("external_id", "state")) == {"o0": "resolved", "o1": "compensating"}


def test_two_previews_of_one_moment_keep_their_own_letters(app):
    ids = app.failed_refunds(2)
    first, second = (preview(preview_resolve, ids=[each]) for each in ids)
    assert first.as_of != second.as_of
    resolve_letters(OPERATOR, Selection(ids, as_of=second.as_of), "by hand")
    assert with_status("resolved") == [ids[1]]


def test_a_preview_that_has_expired_still_leaves_out_later_letters(app):
    seen = app.failed_refunds(2)
    shown = preview(preview_resolve, group=the_group())
    app.failed_refunds(1)
    app.clock.now += 2 * DAY
    preview(preview_resolve, group=the_group())
    assert StoredPreview.objects.count() == 1
    resolve_letters(OPERATOR, Selection(group=the_group(), as_of=shown.as_of), "by hand")
    assert with_status("resolved") == sorted(seen)


def test_an_action_is_refused_where_nothing_of_its_preview_is_left(app):
    [seen] = app.failed_refunds(1)
    shown = preview(preview_resolve, group=the_group())
    resolve_letter(OPERATOR, seen, "by hand")
    app.failed_refunds(1)
    with pytest.raises(ConflictError, match="Look again"):
        resolve_letters(OPERATOR, Selection(group=the_group(), as_of=shown.as_of), "by hand")


@pytest.mark.parametrize("as_of", ["yesterday", "\0", "0001-01-01T00:00:00Z"])
def test_an_as_of_that_is_no_previews_time_is_refused(app, as_of):
    with pytest.raises(InvalidError, match="as_of"):
        resolve_letters(OPERATOR, Selection(app.failed_refunds(1), as_of=as_of), "by hand")


def test_a_preview_gives_the_age_of_its_letters(app):
    ids = app.failed_refunds(1)
    oldest = app.clock.now
    app.clock.now += DAY
    ids += app.failed_refunds(1)
    plan = preview(preview_bulk, ids=ids)
    assert (plan.oldest_at, plan.newest_at) == (oldest, oldest + DAY + 4 * MILLISECOND)
    assert preview(preview_resolve, ids=ids).oldest_at == oldest
