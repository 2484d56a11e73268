"""What the linter cannot see in the source, and what users see of it."""

import ast
import importlib
import inspect
import pickle
from pathlib import Path

import pytest
from test_compatibility import MODULES

ROOT = Path(__file__).parents[1]
FILES = [path for top in ("cclqr_gym", "agents", "baselines", "scripts") for path in (ROOT / top).rglob("*.py")]
SEARCHES = {
    "startswith",
    "endswith",
    "find",
    "rfind",
    "index",
    "count",
    "search",
    "match",
    "fullmatch",
    "findall",
    "sub",
}
TEXTS = {"args", "message", "msg", "strerror"}


def narrows_a_type(test):
    """Whether an assertion is only `x is not None`, `isinstance` or `issubclass`, of things that are at hand."""
    if isinstance(test, ast.BoolOp):
        return all(map(narrows_a_type, test.values))
    if isinstance(test, ast.Call) and ast.unparse(test.func) in ("isinstance", "issubclass"):
        subject = test.args[0]
    elif isinstance(test, ast.Compare) and ast.unparse(test).endswith(" is not None"):
        subject = test.left
    else:
        return False
    return not any(isinstance(node, ast.Call | ast.NamedExpr) for node in ast.walk(subject))


def searches_of_text(handler):
    """The places in an `except` block that look into the error's text, or into a name that was given it."""
    names = set()

    def has_text(node):
        return any(
            (isinstance(each, ast.Name) and each.id in names)
            or (isinstance(each, ast.FormattedValue) and ast.unparse(each.value) == handler.name)
            or (isinstance(each, ast.Call) and ast.unparse(each) in (f"str({handler.name})", f"repr({handler.name})"))
            or (isinstance(each, ast.Attribute) and ast.unparse(each.value) == handler.name and each.attr in TEXTS)
            for each in ast.walk(node)
        )

    for node in ast.walk(handler):
        if isinstance(node, ast.Assign) and has_text(node.value):
            names |= {target.id for target in node.targets if isinstance(target, ast.Name)}
    for node in ast.walk(handler):
        is_search = isinstance(node, ast.Call) and getattr(node.func, "attr", "") in SEARCHES
        if (is_search or isinstance(node, ast.Compare)) and has_text(node):
            yield node


def faults(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Assert) and not narrows_a_type(node.test):
            yield node.lineno, "an assert may only narrow a type"
        if isinstance(node, ast.Name) and node.id == "AssertionError":
            yield node.lineno, "under python -O, nothing raises AssertionError"
        if isinstance(node, ast.ExceptHandler) and node.name:
            yield from ((each.lineno, "tell errors apart by their type") for each in searches_of_text(node))


def test_no_assert_does_work_and_no_error_is_known_by_its_text():
    found = [f"{path}:{line}: {fault}" for path in FILES for line, fault in faults(path.read_bytes())]
    assert len(FILES) > 100 and not found, "\n".join(found)


@pytest.mark.parametrize(
    "line",
    [
        "assert queue.pop() is not None",
        "assert size > 0",
        "raise AssertionError",
        "found = 'upgrade' in str(error).lower()",
        "found = error.args[0].startswith('no')",
        "text = f'{error}'; found = re.search('no', text)",
    ],
)
def test_each_such_fault_is_seen(line):
    assert len(list(faults(f"try: pass\nexcept ValueError as error: {line}"))) == 1


@pytest.mark.parametrize("name", MODULES)
def test_every_public_name_shows_its_source_and_pickles_by_a_path_that_exports_it(name):
    module = importlib.import_module(f"cclqr_gym{name}")
    for key in module.__all__:
        value = getattr(module, key)
        assert f"{'class' if isinstance(value, type) else 'def'} {value.__name__}" in inspect.getsource(value)
        for protocol in (2, pickle.HIGHEST_PROTOCOL):
            assert pickle.loads(content := pickle.dumps(value, protocol)) is value
            if value.__module__ == module.__name__:
                assert inspect.getmodule(value).__name__.encode() not in content
