"""The source stays plain, in the ways that ruff has no rule for."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import moire_relax

ROOT = Path(moire_relax.__file__).parent
SOURCES = {
    str(path.relative_to(ROOT)): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")
}
#: A docstring that opens so leans on the function above it, which help() does not show.
LEANING = re.compile(r"(That|Those|These|Its|It|Of|Or|Also|Likewise|The same|And|But|Their)\b")


def is_packed_assignment(node):
    """Return whether a statement is like a = b = c, or like a, b = x, y and is no swap."""
    if not isinstance(node, ast.Assign):
        return False
    target, *further_targets = node.targets
    if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
        return set(map(ast.unparse, target.elts)) != set(map(ast.unparse, node.value.elts))
    return bool(further_targets)


def is_text_times_a_test(node):
    """Return whether an expression is like "text" * (a > b), in the place of an if."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    is_string = isinstance(node.left, ast.Constant) and isinstance(node.left.value, str)
    is_text = is_string or isinstance(node.left, ast.JoinedStr | ast.List | ast.Tuple)
    is_test = isinstance(node.right, ast.Compare | ast.BoolOp)
    return is_text and (is_test or ast.unparse(node.right).startswith(("bool(", "not ")))


def has_leaning_docstring(node):
    if not isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
        return False
    return bool(LEANING.match(ast.get_docstring(node) or ""))


@pytest.mark.parametrize(
    ("is_poor", "example"),
    [
        (is_packed_assignment, "a, b = x, y"),
        (is_text_times_a_test, "'text' * (a > b)"),
        (has_leaning_docstring, "def f(): 'Or a refusal.'"),
    ],
)
def test_no_statement_has_to_be_read_twice(is_poor, example):
    assert any(map(is_poor, ast.walk(ast.parse(example))))
    places = [
        f"{name}:{getattr(node, 'lineno', 1)}"
        for name, tree in SOURCES.items()
        for node in ast.walk(tree)
        if is_poor(node)
    ]
    assert not places


def public_methods():
    """Return the package's own methods of every public class, by their qualified names."""
    methods = {}
    for name in moire_relax.__all__:
        if inspect.isclass(kind := getattr(moire_relax, name)):
            for member, method in inspect.getmembers(kind, inspect.isroutine):
                is_own = (getattr(method, "__module__", None) or "").startswith("moire_relax")
                if is_own and callable(method) and not member.startswith("_"):
                    methods[method.__qualname__] = method
    return methods


def test_every_public_method_describes_its_parameters_and_what_it_returns():
    methods = public_methods()
    assert len(methods) > 100
    undescribed = []
    for name, method in methods.items():
        signature = inspect.signature(method)
        parameters = [parameter for parameter in signature.parameters if parameter != "self"]
        text = inspect.getdoc(method) or ""
        arguments = text.partition("Args:")[2].partition("\n\n")[0]
        listed = re.findall(r"^    \**(\w+): ", arguments, re.MULTILINE)
        must_tell_its_answer = parameters and signature.return_annotation != "None"
        if listed != parameters or (must_tell_its_answer and "Returns:" not in text):
            undescribed.append(name)
    assert not undescribed
