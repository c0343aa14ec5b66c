"""Follows sagas whose id changes midway. One record holds both ids, and ties the new one to the first."""

from collections.abc import Mapping, MutableMapping

from saga_monitor.domain.event import Event, SagaKey


def first_id(aliases: Mapping[SagaKey, str], saga_type: str, saga_id: str) -> str:
    """Follow the aliases from any id of a saga back to the id that it began with."""
    while (saga_type, saga_id) in aliases:
        saga_id = aliases[saga_type, saga_id]
    return saga_id


def link(aliases: MutableMapping[SagaKey, str], event: Event) -> bool:
    """Add the event's alias to `aliases`, and return whether it is new.

    An alias stays with the first saga that claims it, and one that would close a loop is ignored.
    """
    saga_type = event.definition.name
    if event.alias is None or (saga_type, event.alias) in aliases:
        return False
    if first_id(aliases, saga_type, event.saga_id) == event.alias:
        return False
    aliases[saga_type, event.alias] = event.saga_id
    return True
