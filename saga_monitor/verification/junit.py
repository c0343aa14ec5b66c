"""Writes the result of `verify` as JUnit's XML, which CI systems show as test results."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from saga_monitor.discovery.stats import group_by
from saga_monitor.domain.times import SECOND
from saga_monitor.verification.reports import saga_lines
from saga_monitor.verification.result import Result, VerifiedSaga
from saga_monitor.wording import counted, printable


def junit_xml(result: Result) -> bytes:
    """Return a test case for each saga, path and warning. It has a failure exactly where the build fails.

    A path that was never taken, and a warning, are skipped tests unless a flag makes them fail.
    """
    root = Element("testsuites", name="saga-monitor verify")
    for saga_type, sagas in group_by(result.sagas, lambda saga: saga.saga_type).items():
        suite = _add(root, "testsuite", name=saga_type)
        for saga in sagas:
            _add_saga(suite, saga)
    for saga_type, paths in group_by(result.paths, lambda path: path.saga_type).items():
        suite = _add(root, "testsuite", name=f"{saga_type}.paths")
        for path in paths:
            case = _add_case(suite, path.text)
            if path.sagas:
                _add(case, "system-out").text = f"Taken by {counted(path.sagas, 'saga')}."
            else:
                _add_doubt(case, "never_taken", "No saga took this path.", fails=result.all_paths)
    if result.gaps:
        suite = _add(root, "testsuite", name="verify.warnings")
        for kind, gaps in group_by(result.gaps, lambda gap: gap.kind).items():
            _add_doubt(_add_case(suite, kind), kind, " ".join(gap.text for gap in gaps), fails=result.strict)
    for element in (root, *root):
        for attribute, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            element.set(attribute, str(len(element.findall(f".//{tag}"))))
        element.set("skipped", str(len(element.findall(".//skipped"))))
    indent(root)
    xml: bytes = tostring(root, encoding="utf-8", xml_declaration=True)
    return xml + b"\n"


def _add_saga(suite: Element, saga: VerifiedSaga) -> None:
    verdict = saga.judged.verdict
    case = _add_case(suite, saga.name, (verdict.progress_at - verdict.started_at) / SECOND)
    if saga.problems:
        lines = [f"{saga.saga_type} {saga.name}: {verdict.state}", *saga_lines(saga)]
        failure = _add(case, "failure", type=saga.problems[0].kind, message=f"{lines[0]}; {lines[1]}")
        failure.text = "\n".join(map(printable, lines))


def _add_case(suite: Element, name: str, seconds: float = 0) -> Element:
    return _add(suite, "testcase", classname=suite.attrib["name"], name=name, time=f"{seconds:.3f}")


def _add_doubt(case: Element, kind: str, message: str, *, fails: bool) -> None:
    if fails:
        _add(case, "failure", type=kind, message=message)
    else:
        _add(case, "skipped", message=message)


def _add(parent: Element, tag: str, **attributes: str) -> Element:
    """Add an element. XML cannot hold most control characters even as references, so they are spelled out."""
    return SubElement(parent, tag, {name: printable(str(text)) for name, text in attributes.items()})
