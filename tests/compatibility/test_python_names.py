import pytest

from tests.compatibility.python_names import accepts_every_call, broken_promises, current_names, promised_names


@pytest.fixture(scope="module")
def current():
    return current_names(promised_names())


def test_no_name_or_parameter_goes_missing(current):
    assert broken_promises(promised_names(), current) == [], "scripts that use these would break: keep an alias"


def test_each_new_name_and_parameter_is_recorded(current):
    assert current.items() - promised_names().items() == set(), "run `python -m tests.compatibility.python_names`"


def test_a_missing_name_and_a_renamed_parameter_are_reported():
    promised = {"m": "", "m:gone": "", "m:f": "(a)"}
    assert broken_promises(promised, {"m": "", "m:f": "(b)"}) == ["m:gone is gone", "m:f(a) has become m:f(b)"]


@pytest.mark.parametrize(
    ("old", "new", "accepted"),
    [
        ("(a, b=)", "(a, b=)", True),
        ("(a)", "(a, b=, *, c=)", True),
        ("(a)", "(a=)", True),
        ("(*, a, b)", "(b, a)", True),
        ("", "(a)", True),
        ("(a)", "", False),
        ("(a)", "(b)", False),
        ("(a, b)", "(b, a)", False),
        ("(a, b=)", "(a)", False),
        ("(a=)", "(a)", False),
        ("(a)", "(a, b)", False),
        ("(a)", "(*, a)", False),
        ("(a, *args)", "(a, b=, *args)", False),
        ("(a, **kwargs)", "(a)", False),
    ],
)
def test_parameters_may_only_grow(old, new, accepted):
    assert accepts_every_call(old, new) is accepted
