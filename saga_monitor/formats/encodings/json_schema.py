"""Reads JSON that has a JSON Schema.

A registry's schema was enforced by the producer. A local one was not, so it is enforced here.
"""

from typing import Any

from saga_monitor.domain.record import UnreadableError
from saga_monitor.domain.values import parse_json
from saga_monitor.formats.encoding import Encoding, Reader, SchemaError, Sources
from saga_monitor.formats.plain import schema_json


def _build_reader(sources: Sources, _: str | None) -> Reader:
    """Build a reader that parses JSON and validates it. The other sources are what the schema's `$ref`s name."""
    import jsonschema
    from referencing import Registry
    from referencing.exceptions import Unresolvable
    from referencing.jsonschema import DRAFT7

    schemas = [(name, schema_json(name, content)) for name, content in sources]
    main_schema = schemas[0][1]
    if not isinstance(main_schema, dict) or not isinstance(main_schema.get("$schema", ""), str):
        raise SchemaError("not a JSON Schema: it must be an object")
    validator_class = jsonschema.validators.validator_for(main_schema, default=jsonschema.Draft7Validator)
    try:
        validator_class.check_schema(main_schema)
    except jsonschema.SchemaError as error:
        raise SchemaError(f"not a JSON Schema: {error.message[:200]}") from None
    # With a registry of its own the validator never fetches a `$ref`.
    registry: Registry[Any] = Registry().with_resources(
        (alias, DRAFT7.create_resource(schema)) for name, schema in schemas for alias in (name, name.rpartition("/")[2])
    )
    validator = validator_class(main_schema, registry=registry)

    def read(data: bytes, _framed: bool) -> Any:
        value = parse_json(data)
        try:
            fault = next(validator.iter_errors(value), None)
        except Unresolvable as error:
            raise UnreadableError(f"its JSON Schema refers to {error.ref}: list that file under 'schema'") from None
        except (ArithmeticError, RecursionError, TypeError, AttributeError):
            raise UnreadableError("the value cannot be checked against its JSON Schema") from None
        if fault:
            raise UnreadableError(f"the value breaks its JSON Schema at {'/'.join(map(str, fault.schema_path))}")
        return value

    return read


ENCODING = Encoding("json_schema", _build_reader, registry_type="JSON", is_json=True)
