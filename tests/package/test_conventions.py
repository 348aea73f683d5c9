"""Rules for the tests themselves, which are checked by reading their source."""

import ast
from pathlib import Path

import jax_vhl as vhl

TESTS = Path(__file__).parents[1]
# The results in these folders are made up, or are read from a file.
NOT_COMPUTED = ("core", "files", "plots")


def parsed(path):
    return ast.parse(path.read_text("utf-8"))


def expected_strings(node):
    """The strings under a node, but for those that are excluded, are one choice, or are keys."""
    match node:
        case ast.Constant(value=str()):
            return {node.value}
        case ast.Compare(ops=[ast.In()]):
            return expected_strings(node.left)
        case ast.Compare(ops=[ast.NotEq() | ast.NotIn() | ast.LtE()]):
            return set()
        case ast.BoolOp(op=ast.Or()) | ast.Subscript():
            return set()
    return set().union(*map(expected_strings, ast.iter_child_nodes(node)))


def test_some_test_expects_each_result_by_name():
    expected = set()
    for path in TESTS.glob("*/test_*.py"):
        if path.parent.name not in NOT_COMPUTED:
            expected |= expected_strings(parsed(path))
    assert set(vhl.Result._name_to_item) - expected == set()


def test_no_module_keeps_a_random_generator():
    """Tests that drew from one in turn would get inputs that depend on their order."""
    for path in TESTS.rglob("*.py"):
        for statement in parsed(path).body:
            if isinstance(statement, ast.Assign):
                for value in getattr(statement.value, "elts", [statement.value]):
                    is_call = isinstance(value, ast.Call)
                    assert not (is_call and ast.unparse(value.func).endswith("default_rng")), path
