import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fegf
from fegf.expressions.calculus import derivative
from fegf.expressions.numeric import evaluate
from fegf.expressions.parser import parse
from fegf.expressions.symbols import FUNCTIONS, POSITION, STATE, TIME, Scope
from fegf.fem.assembly.codegen import code

SCOPE = Scope(2, {"lambda": 3, "ε": 0.5, "twice": "2*lambda*x", "loop": "loop + 1"})
VALUES = {STATE.value: 0.5, TIME: 2.0, **dict(zip(POSITION, (0.25, -1.0, 0.0), strict=True)), **SCOPE.numbers}
VALUES |= dict(zip(STATE.gradient, (3.0, 4.0, 0.0), strict=True))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-u^2", -0.25),
        ("2^3^2 - 2**-1", 511.5),
        ("1 - 2 - 3*4/8/3", -1.5),
        ("lambda*ε + twice", 3),
        ("norm(grad(u)) + dot(grad(u), [1, -x])", 7),
        ("norm(2*grad(u) - [0, 8]) * grad(u)[1]", 24),
        ("where(u < x, 1, 2) + where(x <= 0.25, 10, 20) + where(0 < u < t, 100, 200)", 112),
        ("where(y > 0, log(y), 7)", 7),
        ("atan2(y, 0) + min(t, 3, u) + max(abs(y), .5e0)", 1.5 - math.pi / 2),
        ("(-2*y)^0.5 * sqrt(2) + (-u)^lambda", 1.875),
        ("u² − 3×x\n + 1", 0.5),
        (4, 4),
    ],
)
def test_values(text, value):
    assert evaluate(parse(text, SCOPE, "it"), VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda*u", "Did you mean 'lambda'"),
        ("sine(u)", "Did you mean 'sin'"),
        ("2u", "operator"),
        ("z", "2D"),
        ("grad(u)", "vector"),
        ("grad(u)*grad(u)", "dot"),
        ("grad(u)[2]", "0 to 1"),
        ("grad(u^2)", "u alone"),
        ("noise(1)", "initial data"),
        ("u < 1", "where"),
        ("loop", "by itself"),
        ("1/0", "undefined"),
        ("9^9^9^9", "too large"),
        ("u^9^9", "exponent"),
        ("((u^999)^999)^999", "exponent"),
        ("(" * 999 + "u" + ")" * 999, "nested"),
        ("u+" * 99999 + "u", "longer"),
        ("__import__('os').system('true')", "no function"),
        ("u.real", "not expected"),
        ("", "ends"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(fegf.InputError, match=message):
        parse(text, SCOPE, "it")


def test_parameters_that_double_each_other_are_refused_quickly():
    table = {"a0": "u", **{f"a{n}": f"sin(a{n - 1}) + cos(a{n - 1})" for n in range(1, 20)}}
    with pytest.raises(fegf.InputError, match=r"longer|terms"):
        parse("a19", Scope(1, table), "it")


WORDS = [
    *FUNCTIONS,
    *[
        "u",
        "x",
        "y",
        "t",
        "pi",
        "lambda",
        "twice",
        "grad(u)",
        "0",
        "1",
        "2.5",
        "9",
        "1e308",
        "(",
        ")",
        "(",
        ")",
        "[",
        "]",
        ",",
        "+",
        "-",
        "*",
        "/",
        "^",
        "<",
        ">=",
    ],
]
ATOMS = st.sampled_from(
    ["u", "x", "t", "0", "1", "-1", "0.5", "999", "1e300", "lambda", "grad(u)", "grad(u)[0]"]
)
FORMULAS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds(
            lambda name, arguments: f"{name}({', '.join(arguments)})",
            st.sampled_from(FUNCTIONS),
            st.lists(inner, min_size=1, max_size=2),
        )
        | st.builds("where({} < {}, {}, 1)".format, inner, inner, inner)
    ),
    max_leaves=12,
)


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS), max_size=15).map(" ".join) | FORMULAS)
def test_any_text_gives_code_or_a_clear_error(text):
    try:
        expression = parse(text, SCOPE, "it")
    except fegf.InputError as error:
        assert str(error).startswith('it = "')  # noqa: PT017
        return
    second = derivative(derivative(expression, STATE.value), STATE.gradient[0])
    for result in (expression, second):
        assert np.shape(evaluate(result, VALUES)) == ()
        names = compile(code(result), "kernel", "eval").co_names
        assert all(name in {*dir(math), *dir(np), "math", "np", *map(str, VALUES)} for name in names)
