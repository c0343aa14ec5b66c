"""Builds the JSON Schema of definition files, for editors. It checks their shape; `check` knows the other rules."""

from typing import Any

from saga_monitor.domain.fields import KEY_WIDTHS
from saga_monitor.domain.frameworks import LETTER_FORMATS
from saga_monitor.formats.encoding import encodings

Schema = dict[str, Any]

_SCALAR = {"type": ["string", "number", "boolean"]}
_TEXT = {"type": "string", "minLength": 1}
_WEB_ADDRESS = {"type": "string", "pattern": r"^[Hh][Tt][Tt][Pp][Ss]?://\S+$"}
_FLAG = {"enum": [True, False, "true", "false", "yes", "no", "on", "off"]}


def definition_schema() -> Schema:
    """Return the schema that `saga-monitor schema` prints and `docs/definition.schema.json` holds."""
    saga = _object(
        ["version", "saga", "id", "steps"],
        version=("The version of this format.", {"enum": [1, "1"]}),
        saga=("The saga type's name, and the saga_type label.", _SCALAR),
        renamed_from=("The type's earlier name. Its sagas and their history follow.", _one_or_more(_SCALAR)),
        id=("The field that holds the saga's id. Of a list, the first one present wins.", _ref("id")),
        time=("The field that says when a record's event happened.", _zero_or_more(_ref("field"))),
        search=("Fields that an operator can look a saga up by.", _zero_or_more(_ref("field"))),
        owner=("The team on call for it, and the owner label.", _SCALAR),
        runbook=("The address of what to do when it is stuck.", _WEB_ADDRESS),
        amount=("Where its records hold the money at stake.", _amount()),
        dimensions=("Fields to break failures down by.", _zero_or_more(_ref("field"))),
        redact=("Fields that are hidden from viewers.", _zero_or_more(_ref("field"))),
        timeout=("The longest wait for the next signal. Default: 5m.", _ref("duration")),
        deadline=("An open saga is stuck this long after its first signal, whatever its progress.", _ref("duration")),
        reused_ids=("The services use an id again. Each run under it is a saga of its own.", _FLAG),
        compensation_timeout=("The longest wait during a rollback. Default: timeout.", _ref("duration")),
        compensation_order=("With reverse, the last step must be undone first.", {"enum": ["reverse", "any"]}),
        key_format=(
            "How $key is written: as text, as Java's int or long, or framed by Schema Registry.",
            {"enum": list(KEY_WIDTHS)},
        ),
        completed=("The services' own word that the saga ended well.", _ref("matches")),
        failed=("The services' own word that the rollback is over.", _ref("matches")),
        also=("Records for the timeline, with no effect on the state.", _zero_or_more(_ref("match"))),
        steps=("The steps, in order.", {"type": "array", "minItems": 1, "items": _stage()}),
        dead_letters=(
            "The topics where services put records that they gave up on.",
            _zero_or_more(_ref("letterSource")),
        ),
        formats=("How topics are encoded, where there is no Schema Registry.", _zero_or_more(_ref("topicFormat"))),
    )
    parts = {
        "topic": {**_SCALAR, "pattern": "^[A-Za-z0-9._-]{1,249}$"},
        "field": {**_SCALAR, "pattern": r"^([^$].*|\$type|\$key(\..+)?|\$headers\..+)$"},
        "duration": {"type": "string", "pattern": r"^\s*([0-9.]+\s*[A-Za-z]+\s*)+$|^[Pp][0-9Tt]", "examples": ["30s"]},
        "id": _id(),
        "allowed": _one_or_more({"anyOf": [_SCALAR, _test()]}),
        "match": {"anyOf": [_ref("topic"), _match()]},
        "matches": _one_or_more(_ref("match")),
        "step": _step(),
        "letterSource": _letter_source(),
        "topicFormat": _topic_format(),
    }
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Saga Monitor definition"}
    return {**head, **saga, "definitions": parts}


def _id() -> Schema:
    join = _object(["join"], join=("Fields whose values, joined by ':', are the id.", _one_or_more(_ref("field"))))
    return _one_or_more({"anyOf": [_ref("field"), join]})


def _amount() -> Schema:
    fixed = _object(["fixed"], fixed=("The currency of every saga.", {"type": "string", "pattern": "^[A-Za-z]{3,5}$"}))
    return _object(
        ["field", "currency"],
        field=("The field that holds the number.", _ref("field")),
        currency=("The field that holds the currency's code, or {fixed: EUR}.", {"anyOf": [_ref("field"), fixed]}),
        minor_units=("The number counts the currency's minor unit, such as cents.", _FLAG),
    )


def _test() -> Schema:
    number = {"type": ["number", "string"], "pattern": r"^\s*[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?\s*$"}
    tests = {
        "prefix": ("The field's text starts with this.", _one_or_more(_SCALAR)),
        "suffix": ("The field's text ends with this.", _one_or_more(_SCALAR)),
        "pattern": ("A regular expression that is found in the field's text.", _one_or_more(_SCALAR)),
        "not": ("Values or tests that must not hold. It also holds where the field is absent.", _ref("allowed")),
        "empty": ("Whether the field is absent, null, empty text, an empty list or an empty object.", _FLAG),
        "gt": ("The field is a number above this.", number),
        "gte": ("The field is this number or more.", number),
        "lt": ("The field is a number below this.", number),
        "lte": ("The field is this number or less.", number),
    }
    return _object([], **tests) | {"minProperties": 1, "not": {"required": ["prefix", "pattern"]}}


def _match() -> Schema:
    return _object(
        ["topic"],
        topic=("The topic that the record is on.", _ref("topic")),
        where=(
            "Fields and their allowed values. All must hold.",
            {"type": "object", "additionalProperties": _ref("allowed")},
        ),
        has=("Fields that must be present and not null.", _zero_or_more(_ref("field"))),
        lacks=("Fields that must be absent or null.", _zero_or_more(_ref("field"))),
        id=("Overrides the saga's id for these records.", _ref("id")),
        error=("The field that holds the failure's text.", _ref("field")),
        result=("The field that identifies the step's effect, such as a payment id.", _ref("field")),
        alias=("The field that holds another id of the same saga.", _ref("field")),
    )


def _item_list() -> Schema:
    match = _match()
    field = {"description": "The field that lists the items, such as lines.*.sku.", **_ref("field")}
    return match | {"required": ["topic", "field"], "properties": match["properties"] | {"field": field}}


def _step() -> Schema:
    signals = {
        "started": ("The command or event that starts the step.", _ref("matches")),
        "completed": ("The record that says that it worked.", _ref("matches")),
        "failed": ("The record that says that it did not.", _ref("matches")),
        "compensating": ("The command that undoes it.", _ref("matches")),
        "compensated": ("The record that says that it was undone.", _ref("matches")),
        "compensation_failed": ("The record that says that it could not be undone.", _ref("matches")),
    }
    step = _object(
        ["name"],
        name=("The step's name, unique in the saga.", _SCALAR),
        timeout=("The longest wait for this step. Default: the saga's.", _ref("duration")),
        optional=("A saga may skip this step.", _FLAG),
        consumer=("Its service's consumer group, or several. Default: found from the cluster.", _one_or_more(_SCALAR)),
        owner=("The team on call for this step. Default: the saga's.", _SCALAR),
        runbook=("The address of what to do when this step is stuck. Default: the saga's.", _WEB_ADDRESS),
        objective=("The step's p95 duration should stay under this.", _ref("duration")),
        each=("The field that names a record's item, where the step runs for each.", _one_or_more(_ref("field"))),
        items=("The records that list the items to wait for.", _one_or_more(_item_list())),
        retriable=("The services try this step again, so its failure starts no rollback.", _FLAG),
        strict_compensation=("Compensating it where it failed, or never ran, is a finding.", _FLAG),
        since=("The step applies to the sagas that started from this ISO 8601 time.", _TEXT),
        until=("The step applies to the sagas that started before this ISO 8601 time.", _TEXT),
        renamed_from=("The step's earlier name. Its history follows.", _one_or_more(_SCALAR)),
        **signals,
    )
    return step | {"anyOf": [{"required": [signal]} for signal in signals]}


def _stage() -> Schema:
    steps = _one_or_more(_ref("step"))
    branch = {"anyOf": [steps, _object(["steps"], steps=("The branch's steps, in order.", steps))]}
    branches = {"type": "array", "minItems": 2, "items": branch}
    parallel = _object(["parallel"], parallel=("Steps that run side by side.", steps))
    one_of = _object(["one_of"], one_of=("Branches, of which a saga takes one.", branches))
    return {"anyOf": [_ref("step"), parallel, one_of]}


def _letter_source() -> Schema:
    auto_retry = _object(
        ["attempts", "backoff"],
        attempts=("How often to retry.", {"type": "integer", "minimum": 1, "maximum": 20}),
        backoff=("The wait before the first retry.", _ref("duration")),
        errors=("A regular expression: only letters whose error holds it are retried.", _SCALAR),
    )
    return _object(
        ["topic", "format"],
        topic=("The dead-letter topic.", _ref("topic")),
        format=("Where the original record is in a letter.", {"enum": list(LETTER_FORMATS)}),
        error=("The field that holds the error.", _ref("field")),
        added=("For inline and headers: what was added to the original.", _zero_or_more(_ref("field"))),
        original_topic=("For wrapped and headers: the field that holds the original's topic.", _ref("field")),
        original_value=("For wrapped: the field that holds the original's value.", _ref("field")),
        original_key=("For wrapped and headers: the field that holds its key.", _ref("field")),
        original_headers=("For wrapped and headers: the field that holds its headers.", _ref("field")),
        original_partition=("For wrapped and headers: the field that holds its partition.", _ref("field")),
        original_offset=("For wrapped and headers: the field that holds its offset.", _ref("field")),
        retry_to=("Send retries here, and not to the original's topic.", _ref("topic")),
        auto_retry=("Retry these letters without an operator.", auto_retry),
        idempotent=("The services handle a repeated record safely.", _FLAG),
        poison_topic=("Where a letter goes when its automatic retries are used up.", _ref("topic")),
    )


def _topic_format() -> Schema:
    return _object(
        ["topic", "format"],
        topic=("The topics that are written this way.", _one_or_more(_ref("topic"))),
        format=("The encoding of their values.", {"enum": sorted(encodings())}),
        schema=("The schema file, from this file's folder; then those that it refers to.", _one_or_more(_TEXT)),
        message=("For protobuf: the message, where the file has several.", _TEXT),
    )


def _object(required: list[str], **keys: tuple[str, Schema]) -> Schema:
    """Describe a mapping, given each key's description and schema. Keys that start with `x-` are always allowed."""
    return {
        "type": "object",
        "required": required,
        "properties": {name: {"description": description, **schema} for name, (description, schema) in keys.items()},
        "patternProperties": {"^x-": {}},
        "additionalProperties": False,
    }


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _one_or_more(item: Schema) -> Schema:
    """Allow one item, or a list of at least one."""
    return {"anyOf": [item, {"type": "array", "minItems": 1, "items": item}]}


def _zero_or_more(item: Schema) -> Schema:
    """Allow one item, a list of any length, or null."""
    return {"anyOf": [item, {"type": ["array", "null"], "items": item}]}
