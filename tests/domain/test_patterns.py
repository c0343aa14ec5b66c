"""A definition's patterns end in time, and mean what they mean to Python."""

import random
import re
import warnings

import pytest

from saga_monitor.config.errors import InputError
from saga_monitor.discovery.near_misses import fits
from saga_monitor.discovery.records import flatten
from saga_monitor.domain.patterns import LimitedPattern, PatternTimeoutError
from tests.support.builders import catalog_of, letter, record

SENTENCE = "The card issuer could not be reached in time for this payment request"
# No optimisation saves an engine that backtracks from this pair.
EXPLOSIVE = "^(a|aa)+$"
FUSE = "a" * 80 + "!"


def catalog_with(pattern):
    return catalog_of(f"""
version: 1
saga: order
id: id
steps:
  - name: pay
    started: charge
    completed: charged
    failed: {{topic: replies, where: {{why: {{pattern: '{pattern}'}}}}}}
""")


def compiled(pattern):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return re.compile(pattern), LimitedPattern(re.compile(pattern))


@pytest.mark.parametrize(
    ("text", "outcome"),
    [(SENTENCE, "unmatched"), (f"{SENTENCE}, and so declined", "unmatched"), (f"{SENTENCE} declined", "matched")],
)
def test_nested_repeats_on_an_ordinary_sentence_get_their_answer(text, outcome):
    assert catalog_with(r"^(\w+\s?)+ declined$").read(record("replies", why=text)).outcome == outcome


def test_a_record_on_which_a_pattern_runs_out_of_time_is_unreadable_and_the_next_is_read():
    catalog = catalog_with(EXPLOSIVE)
    result = catalog.read(record("replies", why=FUSE))
    assert result.outcome == "unreadable"
    assert result.reason.startswith(f"the pattern {EXPLOSIVE} ran out of time")
    assert catalog.read(record("replies", why="aaa")).outcome == "matched"


SHARED_TOPIC = f"""
version: 1
saga: order
id: id
steps:
  - name: pay
    started: charge
    completed: {{topic: replies, where: {{kind: paid}}}}
    failed: {{topic: replies, where: {{kind: refused, why: {{pattern: '{EXPLOSIVE}'}}}}}}
dead_letters:
  - {{topic: dead, format: wrapped, original_topic: topic, original_value: value, error: error}}
"""


def test_running_out_of_time_does_not_matter_where_another_field_decides():
    catalog = catalog_of(SHARED_TOPIC)
    outcomes = [catalog.read(record("replies", kind=kind, why=FUSE)).outcome for kind in ("paid", "other", "refused")]
    assert outcomes == ["matched", "unmatched", "unreadable"]


def test_the_dead_letter_of_such_a_record_is_kept_with_no_saga():
    catalog = catalog_of(SHARED_TOPIC)
    result = catalog.read(letter("replies", 1, kind="refused", why=FUSE))
    placed, _ = catalog.place(result, [record("replies", kind="refused", why=FUSE)])
    assert (placed.outcome, placed.events, placed.original.error) == ("matched", [], "503")


def test_a_report_of_near_misses_outlives_such_a_record():
    catalog = catalog_of(SHARED_TOPIC)
    flat = flatten(record("replies", kind="paid", why=FUSE), catalog.decode)
    matches = [match for _, _, match in catalog.definitions["order"].matches() if match.topic == "replies"]
    assert [fits(match, flat) for match in matches] == [True, False]


def test_a_flood_of_such_texts_is_given_little_time_each_and_good_ones_earn_it_back():
    pattern, limits = LimitedPattern(re.compile(EXPLOSIVE)), []

    def search(text, concurrent, timeout):
        if text == FUSE:
            limits.append(timeout)
            raise TimeoutError

    def run_out():
        with pytest.raises(PatternTimeoutError, match=re.escape(f"the pattern {EXPLOSIVE} ran out of time")):
            pattern.is_in(FUSE)

    pattern._search = search
    for _ in range(1000):
        run_out()
    assert sum(limits) < 2

    assert not any(pattern.is_in("b") for _ in range(10_000))
    run_out()
    assert limits[-1] == pytest.approx(limits[1], rel=0.01)


def test_a_plain_pattern_gets_through_a_long_text():
    assert LimitedPattern(re.compile(r"(?i)timeout|\b503\b")).is_in("at Foo.bar(Foo.java:12)\n" * 10_000 + "503")


def test_a_condition_still_has_pythons_own_patterns():
    ((condition,),) = (match.where for _, _, match in catalog_with("^a").definitions["order"].matches() if match.where)
    assert condition.patterns == (re.compile("^a"),)


def test_repeats_that_would_fill_the_memory_are_refused():
    with pytest.raises(InputError, match="more than 100,000 rounds"):
        catalog_with("((a{1000}){1000}){1000}")


@pytest.mark.parametrize(
    ("pattern", "texts"),
    [
        (r"^(?!test-)(?<!x)\w+(?<=d)$", ["paid", "test-paid", "pay", "paid\n"]),
        (r"^(?P<quote>['\"])\w+(?P=quote)$", ["'a'", "'a\""]),
        (r"(?i)^(é)\1$", ["éÉ", "ée"]),
        (r"^(<)?a(?(1)>)$", ["<a>", "a", "<a"]),
        (r"^\w+$", ["größe", "m²", "e\u0301", "भुगतान"]),
        (r"(?a)^\w\d\s$", ["a1 ", "é1 ", "a٣ "]),
        (r"^\d\s$", ["٣\u00a0", "1\x1c", "² "]),
        (r"\bपस\b|\bok\b", ["पसं", "oké", "ok!"]),
        (r"(?i)^iptal$", ["İPTAL", "\u0131ptal", "aptal"]),
        (r"(?i)^straße$", ["STRASSE", "STRAßE"]),
        (r"^/orders/{id}$|^a{e}$", ["/orders/{id}", "/orders/", "b"]),
        (r"^[[:alpha:]]$", ["a", "a]"]),
        (r"(?x) ^ a [ ] b  # a comment", ["a b", "ab"]),
        (r"(?ms)^a.b$", ["x\na\nb\ny", "x\ra\nb"]),
        (r"^a*+a|^(?>b+)c", ["aa", "bbc"]),
        (r"\udc80", ["\udc80", "\udc81"]),
    ],
)
def test_a_pattern_means_what_it_means_to_python(pattern, texts):
    python, limited = compiled(pattern)
    expected = [bool(python.search(text)) for text in texts]
    assert set(expected) == {True, False}
    assert [limited.is_in(text) for text in texts] == expected


SPECIAL = r"\n . \w \W \d \D \s \S \b \B ^ $ \A \Z [^a] [^b] [a-k] [^\W_] [\s\S] [^\d\D] [^a-z\d] \1 {e} (?!)"
ATOMS = [*"abAiİ1²_ é\u0131\u0301\u017f", *SPECIAL.split()]
GROUPS = ["(", "(", "(?=", "(?!", "(?<=", "(?<!", "(?>", "(?i:", "(?s:", "(?m:", "(?-i:"]
REPEATS = ["*", "+", "?", "{2}", "{1,2}", "*?", "+?", "??"]


def random_pattern(chance, depth):
    if depth == 0:
        return chance.choice(ATOMS)
    one, other = (random_pattern(chance, chance.randrange(depth)) for _ in range(2))
    forms = [one + other, f"{one}|{other}", f"(?:{one}){chance.choice(REPEATS)}", f"{chance.choice(GROUPS)}{one})"]
    return chance.choice(forms)


@pytest.mark.slow
def test_random_patterns_mean_what_they_mean_to_python():
    chance, compared = random.Random(1), 0
    while compared < 500:
        pattern = chance.choice(["{}", "^(?:{})$", "(?i){}", "(?a){}"]).format(random_pattern(chance, 5))
        try:
            python, limited = compiled(pattern)
        except re.error:
            continue
        compared += 1
        for _ in range(20):
            text = "".join(chance.choices("aaabbAiIİ1²_ é\u0131\u0301\u017f\n\x1c", k=chance.randrange(5)))
            assert limited.is_in(text) == bool(python.search(text)), (pattern, text)
