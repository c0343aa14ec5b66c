"""Holds the tests that a match's `where` puts to a record's fields.

A test is put to the values that its field reads: none where it is absent, several for a path with a `*`, else one.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

from saga_monitor.domain.fields import Field, is_blank
from saga_monitor.domain.patterns import LimitedPattern, limited
from saga_monitor.domain.record import Record
from saga_monitor.domain.values import number_of, text_of


@dataclass(frozen=True)
class Range:
    """Holds where some value is a number within all the bounds that are set."""

    gt: Decimal | None = None
    gte: Decimal | None = None
    lt: Decimal | None = None
    lte: Decimal | None = None

    def passes(self, values: Sequence[Any]) -> bool:
        return any(number is not None and self._includes(number) for number in map(number_of, values))

    def _includes(self, number: Decimal | int) -> bool:
        return (
            (self.gt is None or number > self.gt)
            and (self.gte is None or number >= self.gte)
            and (self.lt is None or number < self.lt)
            and (self.lte is None or number <= self.lte)
        )


@dataclass(frozen=True)
class Empty:
    """Holds where no value has any content: each is blank, an empty list or an empty object."""

    def passes(self, values: Sequence[Any]) -> bool:
        return all(not value if isinstance(value, list | dict) else is_blank(value) for value in values)


@dataclass(frozen=True)
class Not:
    """Holds where another test does not, and so also where that fails for want of a value."""

    test: "Test"

    def passes(self, values: Sequence[Any]) -> bool:
        return not self.test.passes(values)


@dataclass(frozen=True)
class AllOf:
    """Holds where each of several tests does."""

    tests: frozenset["Test"]

    def passes(self, values: Sequence[Any]) -> bool:
        return all(test.passes(values) for test in self.tests)


@dataclass(frozen=True)
class Condition:
    """One entry of a `where`: the field's text is one of the values, or fits one of the other alternatives."""

    field: Field
    values: frozenset[str] = frozenset()
    prefixes: tuple[str, ...] = ()
    patterns: tuple[re.Pattern[str], ...] = ()
    suffixes: tuple[str, ...] = ()
    tests: frozenset["Test"] = frozenset()

    def holds(self, record: Record, value: Any) -> bool:
        """Say whether a record, with its opened value, meets the condition. It may raise `PatternTimeoutError`."""
        found = self.field.read(record, value)
        if found is None:
            return self._holds_if_absent
        if self.field.many:
            return self.passes(found)
        if self._spells_quotes:
            return self.passes((found, self.field.written(record) or found))
        return self.passes((found,)) if self.tests else self._fits_text(text_of(found))

    def accepts(self, text: str | None) -> bool:
        """Say whether a field with this text, or with None an absent one, meets the condition."""
        return self.passes(() if text is None else (text,))

    def passes(self, values: Sequence[Any]) -> bool:
        return any(map(self._fits_text, map(text_of, values))) or any(test.passes(values) for test in self.tests)

    @cached_property
    def only_lists_values(self) -> bool:
        """Whether it holds exactly where the field's text is one of `values`."""
        has_other_tests = self.prefixes or self.patterns or self.suffixes or self.tests
        return not (has_other_tests or self.field.many or self._spells_quotes)

    @cached_property
    def _holds_if_absent(self) -> bool:
        return self.passes(())

    @cached_property
    def _spells_quotes(self) -> bool:
        """Whether it looks for the quotes of a key or header, which are otherwise taken off before the test."""
        texts = (*self.values, *self.prefixes, *self.suffixes, *(pattern.pattern for pattern in self.patterns))
        return not self.field.in_value and not self.tests and any('"' in text or r"\x22" in text for text in texts)

    @cached_property
    def _limited_patterns(self) -> tuple[LimitedPattern, ...]:
        return tuple(map(limited, self.patterns))

    def _fits_text(self, text: str | None) -> bool:
        return text is not None and (
            text in self.values
            or text.startswith(self.prefixes)
            or text.endswith(self.suffixes)
            or (bool(self.patterns) and any(pattern.is_in(text) for pattern in self._limited_patterns))
        )


Test = Condition | Range | Empty | Not | AllOf
