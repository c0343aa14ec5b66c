import pytest

from saga_monitor.config.definition_files import load_definitions
from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from saga_monitor.config.errors import InputError

HEAD = "version: 1\nsaga: order\nid: order_id\n"
STEPS = "steps:\n  - {name: pay, completed: paid}\n"
GOOD = HEAD + STEPS
BOMB = "x-0: &a0 [lol, lol]\n" + "".join(f"x-{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))
MERGE_CHAIN = "x-0: &a0 {}\n" + "".join(f"x-{n}: &a{n} {{<<: *a{n - 1}}}\n" for n in range(1, 1200))


def top(text):
    return GOOD + text


def step(text):
    return f"{GOOD}  - {text}"


def match(text):
    return step(f"{{name: ship, completed: {{topic: shipped, {text}}}}}")


def letters(text):
    return top(f"dead_letters: [{{topic: dlq, {text}}}]")


def retry(text):
    return letters(f"format: spring, auto_retry: {{{text}}}")


REFUSALS = [
    ("", 1, "the file is empty"),
    ("# soon\n---\n", 1, "the file is empty"),
    ("- a\n", 1, "must be a mapping"),
    (top("timeout: [5m"), 6, "not valid YAML"),
    (top("\ttimeout: 5m"), 6, "a tab here"),
    (top("timeout: \x00"), 6, "not valid YAML"),
    (top("also: *missing"), 6, "undefined alias"),
    (top(f"---\n{GOOD}"), 7, "give each saga a file of its own"),
    (top("also: &me [*me]"), 6, "an alias refers to itself"),
    (top("also: " + "[" * 40 + "]" * 40), 6, "nested deeper than 30"),
    ("also: " + "[" * 5000, 1, "nested deeper than 30"),
    (top(BOMB), 12, "with its aliases expanded"),
    (top(MERGE_CHAIN), 34, "nested deeper than 30"),
    (top("id: other"), 6, "'id' is written twice"),
    (top("timeuot: 5m"), 6, "unknown key 'timeuot' in the definition. Did you mean 'timeout'?"),
    (top("Timeout: 5m"), 6, "Did you mean 'timeout'?"),
    (top("zzz: 1"), 6, "Use one of: version, saga, renamed_from, owner"),
    (GOOD.replace("1", "2") + "new_key: 1", 1, "version '2' of the format is unknown"),
    *((GOOD.replace(f"{key}:", "x-old:"), 1, f"needs the key '{key}'") for key in ("version", "saga", "id", "steps")),
    (GOOD.replace("saga: order", "saga: my order"), 2, "cannot name a saga"),
    (GOOD.replace("saga: order", "saga: unknown"), 2, "cannot be called 'unknown'"),
    (GOOD.replace("saga: order", "saga: [a]"), 2, "must be a single value, not a list"),
    (GOOD.replace("order_id", ""), 3, "'id' has no value"),
    (GOOD.replace("order_id", "[]"), 3, "'id' is an empty list"),
    (GOOD.replace("order_id", "$header.id"), 3, "Did you mean '$headers.NAME'?"),
    (GOOD.replace("order_id", "$Key"), 3, "Did you mean '$key'?"),
    (GOOD.replace("order_id", "$.order.id"), 3, "leave out the '$.'"),
    (GOOD.replace("order_id", "$headers."), 3, "a part of its path is empty"),
    (GOOD.replace("order_id", "order..id"), 3, "a part of its path is empty"),
    (top("redact: order_id"), 6, "holds the saga's id"),
    (top("timeout: 30"), 6, "'30' is not a duration"),
    (top("compensation_timeout: 0s"), 6, "out of range"),
    (top("compensation_order: reversed"), 6, "Did you mean 'reverse'?"),
    (top("key_format: lng"), 6, "Did you mean 'long'?"),
    (top("completed: order done"), 6, "not a topic's name"),
    (step("{name: ship, completed: sent, consumer: []}"), 6, "'consumer' is an empty list"),
    (step("{name: ship, completed: sent, consumer: }"), 6, "'consumer' has no value"),
    (step("{name: ship, completed: sent, consumer: {group: a}}"), 6, "'consumer' must be a single value"),
    (step('{name: ship, completed: sent, consumer: "a\\nb"}'), 6, "printable characters"),
    (step("{name: ship, completed: sent, consumer: 'a, b'}"), 6, "write them as a list"),
    (step("{name: ship, completed: sent, consumers: a}"), 6, "Did you mean 'consumer'?"),
    (HEAD + "steps: {name: pay}", 4, "'steps' must be a list"),
    (HEAD + "steps: []", 4, "'steps' is an empty list"),
    (HEAD + "steps: [{name: a, completed: b, optional: true}]", 4, "every step is optional"),
    (HEAD + "steps:\n" + "".join(f"- {{name: s{n}, completed: t{n}}}\n" for n in range(501)), 505, "at most 500"),
    (step("ship"), 6, "a step must be a mapping"),
    (step("{completed: shipped}"), 6, "needs the key 'name'"),
    (step("{name: ship}"), 6, "has no signal"),
    (step("{name: ship, complete: shipped}"), 6, "Did you mean 'completed'?"),
    (step("{name: ship, completed: }"), 6, "'completed' has no value"),
    (step("{name: pay, completed: again}"), 6, "duplicate step name"),
    (step("{name: 'a,b', completed: shipped}"), 6, "no comma"),
    (step("{name: ship, completed: done, failed: done}"), 6, "the same match for 'completed' and 'failed'"),
    (step("{name: ship, completed: shipped, optional: maybe}"), 6, "must be true or false"),
    (step("{name: ship, completed: paid}"), 6, "the steps pay, ship have the same 'completed' match"),
    (step("{name: both, parallel: [{name: a, completed: b}]}"), 6, "stand alone"),
    (step("{parallel: [{parallel: [{name: a, completed: b}]}]}"), 6, "cannot be nested"),
    (step("{one_of: [{name: a, completed: b}]}"), 6, "at least two branches"),
    (step("{name: ship, completed: {where: {a: b}}}"), 6, "needs the key 'topic'"),
    (match("were: {a: b}"), 6, "Did you mean 'where'?"),
    (match("where: [a]"), 6, "must be a mapping"),
    (match("where: {a: null}"), 6, "use 'lacks'"),
    (match("where: {a: {prefx: b}}"), 6, "Did you mean 'prefix'?"),
    (match("where: {order: {status: PAID}}"), 6, "dotted path, such as 'order.status'"),
    (match("where: {a: {prefix: b, pattern: c}}"), 6, "either 'prefix' or 'pattern'"),
    (match("where: {a: {pattern: '('}}"), 6, "not a regular expression"),
    (match(r'where: {a: {pattern: "\d"}}'), 6, "single quotes"),
    (match("has: a, lacks: a"), 6, "both needs and lacks 'a'"),
    (match("lacks: a, where: {a: {gt: 1}}"), 6, "both needs and lacks 'a'"),
    (match("lacks: a, where: {a: {empty: false}}"), 6, "both needs and lacks 'a'"),
    (match("lacks: a, where: {a: {not: {not: b}}}"), 6, "both needs and lacks 'a'"),
    (match("where: {a: {gt: 5, lt: 5}}"), 6, "no number is within its bounds"),
    (match("where: {a: [b, {gte: 5.01, lte: 5}]}"), 6, "no number is within its bounds"),
    (match("where: {a: {not: {gt: 5, lte: 5}}}"), 6, "no number is within its bounds"),
    (match("where: {a: {gte: 5, lte: 5, not: 5}}"), 6, "rule each other out"),
    (match("where: {a: {empty: true, suffix: b}}"), 6, "rule each other out"),
    (match("where: {a: {empty: true, gte: 0}}"), 6, "rule each other out"),
    (match("where: {a: {prefix: ab, not: {prefix: a}}}"), 6, "rule each other out"),
    (match("where: {a: {not: [{empty: true}, {empty: false}]}}"), 6, "rule each other out"),
    (match("where: {a: {gt: many}}"), 6, "takes a number"),
    (match("where: {a: {gt: NaN}}"), 6, "takes a number"),
    (match("where: {a: {lt: 2026-03-02}}"), 6, "takes a number"),
    (match("where: {a: {lt: 1e999999}}"), 6, "up to 100 digits"),
    (match("where: {a: {lt: [1, 2]}}"), 6, "must be a single value"),
    (match("where: {a: {empty: maybe}}"), 6, "true or false"),
    (match("where: {a: {not: []}}"), 6, "is an empty list"),
    (match("where: {a: {suffix: []}}"), 6, "is an empty list"),
    (match("where: {a: {}}"), 6, "write {empty: true}"),
    (match("where: {a: {note: b}}"), 6, "such as 'a.note'"),
    (match("has: 'lines[0].sku'"), 6, "as in 'lines.0.sku'"),
    (match("error: 'log[-1]'"), 6, "as in 'log.-1'"),
    (top("search: lines[*].sku"), 6, "as in 'lines.*.sku'"),
    (top("redact: lines[].card"), 6, "as in 'lines.*.card'"),
    (top("redact: a['b']"), 6, "as in 'a.b'"),
    (top("redact: a.**.card"), 6, "one '*' for each level"),
    (top("redact: $headers.*"), 6, "name one header"),
    (match("id: {join: []}"), 6, "is an empty list"),
    (match("id: {join: [a, a]}"), 6, "names a field twice"),
    (match("id: {joyn: [a, b]}"), 6, "Did you mean 'join'?"),
    (match("id: {join: [user.tenant, b]}") + "\nredact: user", 7, "holds the saga's id"),
    (match("id: lines.*.order") + "\nredact: lines.order", 7, "holds the saga's id"),
    (match("id: lines.-1.order") + "\nredact: lines.*.order", 7, "holds the saga's id"),
    (letters("error: e"), 6, "needs the key 'format'"),
    (letters("format: sprng"), 6, "Did you mean 'spring'?"),
    (letters("format: spring, added: [a]"), 6, "'added' belongs to the format 'inline'"),
    (letters("format: wrapped, original_topic: t"), 6, "needs the key 'original_value'"),
    (letters("format: headers"), 6, "needs the key 'original_topic'"),
    (letters("format: headers, original_topic: source"), 6, "write '$headers.source'"),
    (letters("format: headers, original_topic: $headers.t, added: why"), 6, "write '$headers.why'"),
    (letters("format: headers, original_topic: $headers.t, original_value: v"), 6, "belongs to the format 'wrapped'"),
    (letters("format: headers, original_topic: $headers.t, original_offset: $headers.o"), 6, "'original_partition'"),
    (letters("format: spring, original_key: k"), 6, "belongs to the format 'wrapped' or 'headers'"),
    (letters("format: spring, retry_to: dlq"), 6, "go round for ever"),
    (letters("format: spring, poison_topic: dlq"), 6, "go round for ever"),
    (letters("format: spring}, {topic: dlq, format: connect"), 6, "listed twice"),
    (retry("attempts: 3"), 6, "needs the key 'backoff'"),
    (retry("attempts: 21, backoff: 1s"), 6, "from 1 to 20"),
    (retry("attempts: 3, backoff: 1s, errors: '['"), 6, "not a regular expression"),
]


@pytest.mark.parametrize(("text", "line", "cause"), REFUSALS, ids=[cause for _, _, cause in REFUSALS])
def test_a_wrong_definition_is_refused_with_file_line_and_cause(text, line, cause):
    with pytest.raises(InputError) as refusal:
        parse_definition(DefinitionFile("order.yaml", text))
    assert str(refusal.value).startswith(f"order.yaml:{line}: ")
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"notes.txt": b""}, "no .yaml or .yml file"),
        ({"a.yaml": GOOD.encode() + b"#" * 2**20}, "a.yaml:1: the file is larger than the limit of 1 MB"),
        ({"a.yaml": GOOD.encode() + b"also: caf\xe9"}, "a.yaml:6: the file is not UTF-8"),
        (
            {"a.yaml": GOOD.encode(), "b.yml": GOOD.encode()},
            r"b.yml:1: the saga 'order' is already defined in .*a.yaml",
        ),
        ({"a.yaml": b"", "b.yaml": b"[]"}, "a.yaml:1: the file is empty\n.*b.yaml:1: "),
    ],
    ids=["no file", "too large", "not text", "one saga twice", "every wrong file is named"],
)
def test_a_wrong_folder_is_refused(tmp_path, files, message):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_definitions(tmp_path)


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="gone: cannot read the definitions: No such file"):
        load_definitions(tmp_path / "gone")


@pytest.mark.parametrize(
    "text",
    [
        match("lacks: a, where: {a: {not: b}}"),
        match("lacks: a, where: {a: [b, {empty: true}]}"),
        match("has: a, where: {a: {empty: true}}"),
        match("where: {a: {gte: 5, lte: 5}}"),
        match("where: {a: {gt: 1, lt: 1.0000000000000000000000000000000000001}}"),
        match("where: {a: {gt: 1, lt: 3, not: 2}}"),
        match("where: {a: {prefix: '5', gte: 400}}"),
        match("where: {a: {prefix: a, suffix: b, not: ab}}"),
        match("has: ['user[name]', '$headers.list[0]']"),
        match("has: error.code, lacks: error"),
        match("id: lines.0.order") + "\nredact: lines.*.order",
        match("id: lines.*.order") + "\nredact: lines.*.card",
    ],
)
def test_what_some_record_can_fit_is_accepted(text):
    assert "ship" in parse_definition(DefinitionFile("order.yaml", text)).steps
