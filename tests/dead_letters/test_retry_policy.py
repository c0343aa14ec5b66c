"""Every risk on every path by which a record is sent again: when it is requested, and again when it is sent.

Each case begins with the command `pay` of order `a`, which has been dead-lettered or, for a re-send, never answered.
"""

import re
from pathlib import Path

import pytest

from saga_monitor.domain.retry_policy import RISK_EXPLANATIONS, Risk
from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import HOUR
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.dump_import import import_records
from saga_monitor.store.models import DeadLetter, Installation, OutboxMessage
from tests.support.app import ORDER as DEFINITION
from tests.support.app import ORDER_WITH_DECLINES

ORDER = {"id": "a"}
SAGA = {"type": "order", "id": "a"}
FORCE = {"force": True, "reason": "checked with the provider"}
STEP_TIMEOUT = 6
DEFINITIONS = {
    Risk.NOT_TIMED_OUT: DEFINITION.replace("timeout: 5s", "timeout: 1h\ndeadline: 5s"),
    Risk.LATER_RUN: DEFINITION + "reused_ids: true\n",
    Risk.OUT_OF_ORDER: ORDER_WITH_DECLINES,
}

PATHS = ("single", "bulk", "automatic", "edited", "resend")
FORCEABLE_PATHS = ("single", "edited", "resend")

# What a path does about a risk. NEVER: the risk cannot arise on that path.
RISK, REFUSED, NEVER = "risk", "refused", None
TABLE = {
    #                    single bulk   automatic edited resend   can arise while queued
    Risk.ANSWERED:      (RISK,  RISK,  RISK,     RISK,  REFUSED, True),
    Risk.ENDED:         (RISK,  RISK,  RISK,     RISK,  REFUSED, True),
    Risk.ROLLING_BACK:  (RISK,  RISK,  RISK,     RISK,  REFUSED, True),
    Risk.UNCONFIRMED:   (RISK,  RISK,  RISK,     RISK,  RISK,    False),
    Risk.IMPORTED:      (RISK,  RISK,  RISK,     RISK,  RISK,    False),
    Risk.UNPLACED:      (RISK,  RISK,  RISK,     RISK,  NEVER,   True),
    Risk.SIBLING:       (RISK,  RISK,  RISK,     RISK,  NEVER,   True),
    Risk.RESENT:        (RISK,  RISK,  RISK,     RISK,  NEVER,   False),
    Risk.REPURPOSED:    (NEVER, NEVER, NEVER,    RISK,  NEVER,   False),
    Risk.DONE_BY_HAND:  (RISK,  RISK,  RISK,     RISK,  RISK,    True),
    Risk.NOT_CONSUMED:  (RISK,  RISK,  RISK,     RISK,  RISK,    True),
    Risk.ALTERED:       (RISK,  RISK,  RISK,     NEVER, NEVER,   True),
    Risk.NOT_TIMED_OUT: (NEVER, NEVER, NEVER,    NEVER, RISK,    False),
    Risk.LATER_RUN:     (RISK,  RISK,  RISK,     RISK,  RISK,    True),
    Risk.REPEATED:      (RISK,  RISK,  RISK,     RISK,  NEVER,   True),
    Risk.OUT_OF_ORDER:  (NEVER, NEVER, NEVER,    NEVER, RISK,    True),
}  # fmt: skip
CELLS = [(risk, path, row[column]) for risk, row in TABLE.items() for column, path in enumerate(PATHS) if row[column]]
CELLS_WHILE_QUEUED = [(risk, path) for risk, path, _ in CELLS if TABLE[risk][-1]]


class Case:
    """One order whose payment is sent again by one path."""

    def __init__(self, app, path, risk=None):
        self.app = app
        self.kafka = app.kafka
        self.path = path
        self.edit = {"value": '{"id": "a", "note": "edited"}'}
        self.definition = DEFINITIONS.get(risk, DEFINITION)
        self.saga = SAGA | {"run": 1} if risk == Risk.LATER_RUN else SAGA
        app.install(text=self.definition)
        Installation.objects.update(created_at=0)

    def begin(self, risk=None):
        """Bring the order to where the send is wanted. Two risks come from how it got there."""
        self.kafka.produce("held", ORDER)
        self.command = self.kafka.produce("pay", ORDER)
        if risk == Risk.RESENT:
            self.app.run_for(STEP_TIMEOUT)
            self.app.post("/resends", 202, **SAGA)
            self.app.run_for(0.5)
        if self.path != "resend":
            self.kafka.dead_letter(self.command)
        if risk == Risk.IMPORTED:
            import_records(active_definitions(fresh=True), "dump", self.kafka.take_unread())
        self.app.run_for(STEP_TIMEOUT if self.path == "resend" else 0.25)
        self.letter_id = DeadLetter.objects.values_list("id", flat=True).first()

    def bring_about(self, risk):
        if risk == Risk.ANSWERED:
            self.kafka.produce("paid", ORDER)
            if self.path != "resend":
                self.kafka.dead_letter(self.command)
        elif risk == Risk.ENDED:
            self.kafka.produce("free", ORDER)
        elif risk == Risk.ROLLING_BACK:
            self.kafka.produce("refund", ORDER)
        elif risk == Risk.UNCONFIRMED:
            url, body = ("/resends", SAGA) if self.path == "resend" else (f"/dead-letters/{self.letter_id}/retry", {})
            self.app.post(url, 202, **body)
            self.app.run_for(STEP_TIMEOUT)
        elif risk == Risk.UNPLACED:
            DeadLetter.objects.update(unplaced=True)
        elif risk == Risk.SIBLING:
            self.app.post(f"/dead-letters/{self._second_letter()}/retry", 202, **FORCE)
        elif risk == Risk.REPEATED:
            self.kafka.produce("pay", ORDER)
        elif risk == Risk.OUT_OF_ORDER:
            self.kafka.produce("declined", ORDER, behind=HOUR)
        elif risk == Risk.REPURPOSED:
            self.edit["topic"] = "refund"
        elif risk == Risk.DONE_BY_HAND:
            self.app.post(f"/dead-letters/{self._second_letter()}/resolve", 200, reason="charged by hand")
        elif risk == Risk.NOT_CONSUMED:
            self.kafka.add_group("payments", ["pay"]).running = False
            self.kafka.produce("pay", ORDER)
            self.app.track_groups()
        elif risk == Risk.ALTERED:
            DeadLetter.objects.update(altered=True)
        elif risk == Risk.LATER_RUN:
            self.app.skip(STEP_TIMEOUT)
            self.kafka.produce("hold", ORDER)
        self.app.run_for(0.5)

    def request(self, expect=202, **more):
        """Ask for the send, and let time pass until it is queued. Returns the API's answer, where there is one."""
        if self.path == "single":
            return self.app.post(f"/dead-letters/{self.letter_id}/retry", expect, **more)
        if self.path == "edited":
            body = {"reason": "a field was missing", **self.edit, **more}
            return self.app.post(f"/dead-letters/{self.letter_id}/edit", expect, "admin", **body)
        if self.path == "resend":
            return self.app.post("/resends", expect, **self.saga, **more)
        if self.path == "bulk":
            answer = self.app.post("/bulk-retries", 202, ids=[self.letter_id])
        else:
            answer = self.app.install("auto_retry: {attempts: 3, backoff: 100ms}", self.definition)
        # Kafka is out of reach meanwhile, so that what is queued stays so.
        self.app.dispatching = False
        self.app.run_for(0.5)
        self.app.dispatching = True
        return answer

    def sends(self):
        """Let a queued send go, and say how many records reached Kafka."""
        before = len(self.kafka.sent)
        self.app.run_for(3)
        return len(self.kafka.sent) - before

    def _second_letter(self):
        self.kafka.dead_letter(self.kafka.produce("pay", ORDER | {"attempt": 2}))
        self.app.ingest()
        return DeadLetter.objects.latest("id").pk


def test_the_table_has_every_risk_and_each_is_explained():
    assert set(TABLE) == set(RISK_EXPLANATIONS) == set(Risk)


def test_the_manual_lists_every_risk():
    manual = (Path(__file__).parents[2] / "docs" / "dead-letters.md").read_text()
    table = manual.partition("| Risk |")[2].partition("\n\n")[0]
    first_cells = " ".join(row.split("|")[1] for row in table.splitlines()[2:])
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(Risk)


@pytest.mark.parametrize("path", PATHS)
def test_with_no_risk_every_path_sends_once(bare_app, path):
    case = Case(bare_app, path)
    case.begin()
    case.request()
    assert case.sends() == 1


@pytest.mark.parametrize(("risk", "path", "handling"), CELLS)
def test_a_risk_stops_the_request_unless_it_is_forced(bare_app, risk, path, handling):
    case = Case(bare_app, path, risk)
    case.begin(risk)
    case.bring_about(risk)

    if path in FORCEABLE_PATHS:
        assert case.request(409).get("risks") == ([risk] if handling == RISK else None)
    elif path == "bulk":
        assert case.request()["skipped_because"] == {"unsafe": 1}
    else:
        case.request()
    assert case.sends() == 0

    if path in FORCEABLE_PATHS:
        case.request(202 if handling == RISK else 409, **FORCE)
        assert case.sends() == (1 if handling == RISK else 0)


@pytest.mark.parametrize(("risk", "path"), CELLS_WHILE_QUEUED)
def test_a_risk_that_arises_while_the_send_is_queued_calls_it_off(bare_app, risk, path):
    case = Case(bare_app, path, risk)
    case.begin()
    case.request()
    message = OutboxMessage.objects.filter(pk=OutboxMessage.objects.get(state=OutboxState.QUEUED).pk)
    message.update(not_before=bare_app.clock.now + HOUR)
    case.bring_about(risk)
    message.update(not_before=bare_app.clock.now)

    assert case.sends() == 0
    assert message.get().state == OutboxState.CANCELLED
    if TABLE[risk][PATHS.index(path)] == RISK:
        assert RISK_EXPLANATIONS[risk] in message.get().problem


@pytest.mark.slow
@pytest.mark.parametrize(("risk", "handling"), [(risk, handling) for risk, path, handling in CELLS if path == "resend"])
def test_a_bulk_resend_skips_a_saga_for_whatever_stops_its_single_resend(bare_app, risk, handling):
    case = Case(bare_app, "resend", risk)
    case.begin(risk)
    case.bring_about(risk)
    request = {"filter": {"type": "order"}}
    plan = bare_app.post("/bulk-resends/preview", 200, **request)
    assert (risk in [each["risk"] for each in plan["risks"]]) == (handling == RISK)
    bulk = bare_app.post("/bulk-resends", 202, **request)
    assert bulk["skipped"] == bulk["total"] > 0
    assert case.sends() == 0


def test_an_edit_that_changes_nothing_does_not_hide_that_the_copy_is_altered(bare_app):
    case = Case(bare_app, "edited")
    case.begin()
    case.bring_about(Risk.ALTERED)
    assert case.request(409, value=None)["risks"] == [Risk.ALTERED]
    case.request(202)


def test_a_letter_whose_step_failed_is_not_called_recovered_in_a_refusal(bare_app):
    bare_app.install()
    bare_app.kafka.dead_letter(bare_app.kafka.produce("paid", ORDER))
    bare_app.kafka.produce("lost", ORDER)
    bare_app.ingest()
    url = f"/dead-letters/{DeadLetter.objects.get().pk}"
    for refusal in (bare_app.post(f"{url}/retry", 409), bare_app.post(f"{url}/resolve", 409, reason="done")):
        assert refusal["detail"] == "This letter is closed already: its step answered with a failure."


def test_a_sibling_that_is_forced_later_does_not_call_off_the_retry_ahead_of_it(bare_app):
    case = Case(bare_app, "single")
    case.begin()
    case.request()
    case.bring_about(Risk.SIBLING)
    assert len(bare_app.kafka.sent) == 2
