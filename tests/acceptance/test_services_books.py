"""The monitor against consumers that are not idempotent, judged by what those consumers charged, refunded and got."""

from tests.acceptance.scenarios import scenario
from tests.acceptance.shop import COMMAND_HEADERS, STEP_TIMEOUT_SECONDS, charge_command, once, orders
from tests.support.payment_service import CLIENT_ID, DECLINE_REASON, Reaction

# At a record a second, this backlog outlasts any wait for the monitor. The service then speeds up.
BACKLOG = orders(150, "backlog")
# These causes would have an operator send again a record that is still to be delivered.
CAUSES_OF_A_READ_RECORD = ("no_reply", "dead_lettered")
CAUSES_OF_AN_UNREAD_RECORD = ("consumer_down", "partition_blocked")


def place_of(cause):
    return cause["group"], cause["topic"], cause["partition"], cause["offset"]


def ids_of(letters):
    return [letter["id"] for letter in letters]


# Sends


@scenario()
def test_resending_to_a_stopped_consumer_charges_nobody_twice(shop):
    shop.open()
    shop.service.stop()
    stuck = orders(20)
    shop.place(*stuck)
    shop.wait_for(lambda: shop.stuck_for("consumer_down") == set(stuck), "all the orders to be stuck")

    for order in stuck:
        assert shop.risks_that_refuse("/resends", type=shop.name, id=order) == ["not_consumed"]

    shop.service.start()
    assert shop.books().charged == once(stuck)


@scenario()
def test_a_forced_resend_does_charge_twice(shop):
    shop.open()
    shop.service.stop()
    shop.place("forced", "left")
    shop.wait_for_cause("forced", "consumer_down")
    commands = shop.commands_in_kafka()

    shop.post("/resends", type=shop.name, id="forced", force=True, reason="The customer is waiting.")
    shop.wait_for(lambda: shop.commands_in_kafka() > commands, "the second copy")

    shop.service.start()
    assert shop.books().charged == {"forced": 2, "left": 1}


@scenario()
def test_no_second_retry_is_sent_while_the_first_is_unread(shop):
    shop.open()
    [letter] = shop.dead_letter("order")
    shop.books()
    shop.service.stop()
    retry = f"/dead-letters/{letter['id']}/retry"
    shop.post(retry)
    shop.wait_for(lambda: shop.letter(letter)["status"] == "unconfirmed", "the retry to time out")

    assert "not_consumed" in shop.risks_that_refuse(retry)
    bulk = shop.wait_for_end(shop.post("/bulk-retries", ids=[letter["id"]]))
    assert bulk["skipped_because"] == {"unsafe": 1}

    shop.service.start()
    assert shop.books().charged == {"order": 1}
    shop.wait_for(lambda: shop.letter(letter)["answer"] == "completed", "the late answer to close the letter")


@scenario()
def test_a_bulk_retry_waits_for_a_consumer_that_is_behind(shop):
    shop.open()
    failed = orders(12)
    letters = shop.dead_letter(*failed, partition=0)
    shop.service.seconds_per_record = 1
    shop.place(*BACKLOG, partition=0)
    commands = shop.commands_in_kafka()

    bulk = shop.post("/bulk-retries", ids=ids_of(letters), canary=3)
    shop.wait_for(lambda: shop.service.group in (shop.bulk(bulk)["note"] or ""), "the bulk retry to name the group")
    # Each charge takes a second, so the canaries stay unanswered for several times the step's timeout.
    charged = shop.service.books.charged
    enough = len(charged) + 3 * STEP_TIMEOUT_SECONDS
    shop.wait_for(lambda: len(charged) >= enough, "the service to work on")
    waiting = shop.bulk(bulk)
    assert not any(charged[order] for order in failed)
    assert (waiting["status"], waiting["unconfirmed"]) == ("running", 0)
    assert shop.commands_in_kafka() == commands + 3

    shop.service.seconds_per_record = 0
    ended = shop.wait_for_end(bulk)
    assert shop.books().charged == once([*BACKLOG, *failed])
    assert (ended["status"], ended["recovered"]) == ("done", 12)


@scenario()
def test_a_declined_canary_halts_a_bulk_retry_and_is_no_recovery(shop):
    shop.open()
    failed = orders(200)
    letters = shop.dead_letter(*failed)
    shop.service.reaction = Reaction.DECLINE

    halted = shop.wait_for_end(shop.post("/bulk-retries", group=letters[0]["group"], canary=3, rate=100))

    declined = set(shop.books().declined)
    assert 1 <= len(declined) <= 3
    assert (halted["status"], halted["recovered"], halted["step_failed"]) == ("halted", 0, len(declined))
    assert halted["step_errors"] == [{"step": "pay", "error": DECLINE_REASON, "count": len(declined)}]

    shop.service.reaction = Reaction.HANDLE
    shop.post(f"/bulk-retries/{halted['id']}/resume")
    ended = shop.wait_for_end(halted)
    books = shop.books()
    assert books.charged == once(set(failed) - declined)
    assert books.declined == once(declined)
    assert (ended["status"], ended["recovered"], ended["step_failed"]) == ("done", len(books.charged), len(declined))


@scenario()
def test_declines_that_begin_after_the_canary_halt_a_bulk_retry(shop):
    shop.open()
    failed = orders(80)
    letters = shop.dead_letter(*failed)
    # The oldest letters are the canary.
    canary = [letter["saga"]["id"] for letter in sorted(letters, key=lambda letter: letter["id"])[:3]]
    shop.service.reactions |= dict.fromkeys(canary, Reaction.HANDLE)
    shop.service.reaction = Reaction.DECLINE

    halted = shop.wait_for_end(shop.post("/bulk-retries", group=letters[0]["group"], canary=3, rate=4))

    books = shop.books()
    assert books.charged == once(canary)
    assert len(books.charged) + len(books.declined) < len(failed)
    assert (halted["status"], halted["recovered"], halted["step_failed"]) == ("halted", 3, books.declined.total())


@scenario()
def test_resolve_all_closes_only_what_its_preview_counted(shop):
    shop.open()
    group = shop.dead_letter(*orders(13, "seen"))[0]["group"]
    preview = shop.post("/bulk-resolves/preview", group=group)
    late = orders(5, "late")
    assert {letter["group"] for letter in shop.dead_letter(*late)} == {group}

    resolved = shop.post("/bulk-resolves", group=group, as_of=preview["as_of"], reason="Charged by hand.")

    # The late letters are still there to be retried, and the others are not.
    shop.wait_for_end(shop.post("/bulk-retries", group=group))
    assert shop.books().charged == once(late)
    assert (preview["count"], resolved["resolved"]) == (13, 13)


@scenario()
def test_retry_all_sends_only_what_its_preview_counted(shop):
    shop.open()
    seen = orders(13, "seen")
    group = shop.dead_letter(*seen)[0]["group"]
    preview = shop.post("/bulk-retries/preview", group=group)
    assert {letter["group"] for letter in shop.dead_letter(*orders(5, "late"))} == {group}

    ended = shop.wait_for_end(shop.post("/bulk-retries", group=group, as_of=preview["as_of"]))

    assert shop.books().charged == once(seen)
    assert (preview["to_send"], ended["total"], ended["recovered"]) == (13, 13, 13)


@scenario()
def test_a_refund_made_by_hand_is_not_made_again_by_its_second_letter(shop):
    shop.open()
    shop.place("by-hand", "by-retry")
    shop.books()
    shop.service.reaction = Reaction.DEAD_LETTER
    for order in ("by-hand", "by-retry"):
        shop.publish("lost", id=order)
        shop.publish("refund", id=order, amount=1.5, attempt=1)
    shop.publish("refund", id="by-hand", amount=1.5, attempt=2)
    first, second = shop.wait_for_letters(["by-hand"], 2)
    [other] = shop.wait_for_letters(["by-retry"], 1)
    shop.service.reaction = Reaction.HANDLE

    shop.post(f"/dead-letters/{first['id']}/resolve", reason="Refunded by hand.")

    assert "done_by_hand" in shop.risks_that_refuse(f"/dead-letters/{second['id']}/retry")
    ended = shop.wait_for_end(shop.post("/bulk-retries", ids=ids_of([second, other])))
    assert shop.books().refunded == {"by-retry": 1}
    assert (ended["recovered"], ended["skipped_because"]) == (1, {"unsafe": 1})


@scenario()
def test_a_retry_has_the_original_bytes_though_its_letter_lacks_a_field(shop):
    shop.open()
    [letter] = shop.dead_letter("order")
    shop.wait_for_cause("order", "dead_lettered")
    [dead] = [event for event in shop.saga("order")["events"] if event["signal"] == "dead_letter"]
    assert "currency" not in dead["value"]

    retry = shop.post(f"/dead-letters/{letter['id']}/retry")
    shop.wait_for(lambda: shop.service.books.charged, "the charge")

    first, second = shop.books().deliveries
    assert (first.key, first.value, first.headers) == (b"order", charge_command("order"), COMMAND_HEADERS)
    assert (second.key, second.value) == (first.key, first.value)
    assert second.headers == [*first.headers, ("saga-monitor-action", retry["action_id"].encode())]


# Causes


@scenario()
def test_cause_consumer_down(shop):
    shop.open()
    shop.service.stop()
    shop.place("order", partition=1)

    cause = shop.wait_for_cause("order", "consumer_down", never=CAUSES_OF_A_READ_RECORD)

    assert place_of(cause) == (shop.service.group, shop.topic("charge"), 1, 1)
    assert shop.service.books.deliveries == []
    shop.service.start()
    assert shop.books().charged == {"order": 1}
    shop.wait_for(lambda: shop.saga("order")["cause"] is None, "the cause to go")


@scenario()
def test_cause_partition_blocked(shop):
    shop.open()
    shop.service.reactions["poison"] = Reaction.BLOCK
    behind = orders(3, "behind")
    shop.place("poison", *behind, partition=1)
    shop.place("elsewhere", partition=0)

    cause = shop.wait_for_cause(behind[-1], "partition_blocked", never=CAUSES_OF_A_READ_RECORD)

    assert place_of(cause) == (shop.service.group, shop.topic("charge"), 1, 4)
    assert cause["blocked_by"] == {"offset": 1, "saga": {"type": shop.name, "id": "poison"}}
    assert shop.stuck_for("partition_blocked") == {"poison", *behind}
    assert shop.service.books.charged == {"elsewhere": 1}
    assert shop.risks_that_refuse("/resends", type=shop.name, id=behind[-1]) == ["not_consumed"]

    shop.service.reactions["poison"] = Reaction.DROP
    assert shop.books().charged == once(["elsewhere", *behind])


@scenario()
def test_cause_consumer_lagging(shop):
    shop.open()
    shop.service.seconds_per_record = 1
    shop.place(*BACKLOG, "last", partition=0)

    cause = shop.wait_for_cause("last", "consumer_lagging", never=CAUSES_OF_A_READ_RECORD)

    assert place_of(cause) == (shop.service.group, shop.topic("charge"), 0, len(BACKLOG) + 1)
    assert shop.risks_that_refuse("/resends", type=shop.name, id="last") == ["not_consumed"]
    assert 0 < len(shop.service.books.charged) < len(BACKLOG)

    shop.service.seconds_per_record = 0
    assert shop.books().charged == once([*BACKLOG, "last"])


@scenario()
def test_cause_no_reply(shop):
    shop.open()
    shop.service.reactions |= {"dropped": Reaction.DROP, "unanswered": Reaction.LOSE_REPLY}
    shop.place("dropped", "unanswered")
    assert shop.books().charged == {"unanswered": 1}

    for partition, order in enumerate(["dropped", "unanswered"]):
        cause = shop.wait_for_cause(order, "no_reply", never=CAUSES_OF_AN_UNREAD_RECORD)
        assert place_of(cause) == (shop.service.group, shop.topic("charge"), partition, 1)

    # A record that was read may be sent again without force.
    shop.service.reactions.clear()
    shop.post("/resends", type=shop.name, id="dropped")
    shop.wait_for(lambda: shop.service.books.charged["dropped"], "the charge")
    assert shop.books().charged == {"dropped": 1, "unanswered": 1}


@scenario()
def test_cause_not_requested(shop):
    shop.open()
    shop.publish("placed", id="order")

    cause = shop.wait_for_cause("order", "not_requested")

    assert (cause["step"], *place_of(cause)) == ("pay", None, None, None, None)
    assert shop.books().deliveries == []


@scenario()
def test_cause_dead_lettered(shop):
    shop.open()
    [letter] = shop.dead_letter("order", partition=1)

    cause = shop.wait_for_cause("order", "dead_lettered")

    assert place_of(cause) == (None, shop.topic("charge"), 1, 1)
    assert shop.books().charged == {}
    shop.post(f"/dead-letters/{letter['id']}/retry")
    shop.wait_for(lambda: shop.saga("order")["steps"]["pay"] == "completed", "the step to complete")
    assert shop.books().charged == {"order": 1}


@scenario()
def test_cause_unknown_where_no_group_has_ever_read_the_topic(shop):
    shop.place("order", partition=1)

    cause = shop.wait_for_cause("order", "unknown", never=CAUSES_OF_A_READ_RECORD)

    assert place_of(cause) == (None, shop.topic("charge"), 1, 0)
    assert "Name the step's consumer" in cause["detail"]
    preview = shop.api.read("/resends/preview", type=shop.name, id="order")
    assert "may still be unread" in preview["caution"]
    # The caution was due: the first copy is delivered after all.
    shop.service.start()
    assert shop.books().charged == {"order": 1}


# The services' groups


@scenario(names_consumer=True)
def test_a_named_consumer_decides_though_another_group_on_its_topic_is_down(shop):
    shop.open()
    analytics = shop.add_service("analytics")
    analytics.reaction = Reaction.DROP
    shop.open(analytics)
    analytics.stop()
    shop.service.reaction = Reaction.DROP
    shop.place("order")
    shop.books()

    cause = shop.wait_for_cause("order", "no_reply", never=CAUSES_OF_AN_UNREAD_RECORD)

    assert cause["group"] == shop.service.group
    shop.service.reaction = Reaction.HANDLE
    shop.post("/resends", type=shop.name, id="order")
    shop.wait_for(lambda: shop.service.books.charged, "the charge")
    assert shop.books().charged == {"order": 1}


@scenario()
def test_the_monitor_neither_joins_a_group_nor_moves_its_offsets(shop):
    def watch_group_until(kind, members):
        def is_judged():
            assert shop.group_members() == members
            assert shop.group_offsets() == offsets
            return shop.stuck_for(kind) == {"order"}

        shop.wait_for(is_judged, f"the cause {kind}")

    shop.open()
    offsets = dict(shop.service.committed)
    shop.service.reaction = Reaction.BLOCK
    shop.place("order")
    watch_group_until("partition_blocked", [CLIENT_ID])
    # A member that came and went between two looks would have caused a rebalance.
    assert shop.service.assignments == 1

    # Kafka takes a commit from outside only while a group has no members.
    shop.service.stop()
    watch_group_until("consumer_down", [])

    shop.service.reaction = Reaction.HANDLE
    shop.service.start()
    assert shop.books().charged == {"order": 1}
