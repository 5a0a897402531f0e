"""What to say of a name or a token that does not fit, so that the user can mend it."""

import re

from fegf.errors import suggest
from fegf.expressions.calls import CALLS
from fegf.expressions.scope import NAME, Scope

NOT_THE_EQUATION = "Give the energy, not the equation: the density norm(grad(u))^2/2 makes the Laplacian"
USE_NOISE = "For random initial data write noise(seed), which is uniform on [-1, 1]"
USE_WHERE = "Comparisons belong in where(a < b, c, d)"
IN_A_MEASURE = "It belongs in [measure], [output.fields] or time.until"
#: Functions that other programs have.
FOREIGN = {
    **dict.fromkeys(("laplace", "laplacian", "lap", "Δ", "nabla", "diff", "dt", "ddt"), NOT_THE_EQUATION),
    **dict.fromkeys(("rand", "random", "randn", "uniform"), USE_NOISE),
    **dict.fromkeys(("if", "conditional", "piecewise", "heaviside"), "Write where(a < b, c, d)"),
    **dict.fromkeys(("integral", "mean", "maximum", "minimum", "at", "inflow", "potential"), IN_A_MEASURE),
    "pow": "Write a^b",
}
#: What people call their field.
FIELD_NAMES = re.compile("[uvUTcCphφϕηθψρ]|phi|eta|theta|psi|rho|temp|temperature")


def unknown_name(name: str, scope: Scope, known: list[str]) -> str:
    if name in ("y", "z"):
        return f"there is no {name} on a mesh in {scope.dimension}D"
    if name == "t" or name in scope.fields:
        return f"it cannot depend on {name}"
    if name in (*CALLS, "where", "noise"):
        return f"{name} is a function. Write {name}(...)"
    unknown = f"'{name[:30]}' is unknown and no parameter."
    if name.startswith("Δ") and name[1:] in scope.fields:
        return f"{unknown} {NOT_THE_EQUATION}"
    if "u" in scope.variables and FIELD_NAMES.fullmatch(name):
        fields = ", ".join(scope.fields)
        return f"{unknown} {'The field is' if len(scope.fields) == 1 else 'The fields are'} {fields}"
    return f"{unknown} {suggest(name, known)}"


def unknown_function(name: str, scope: Scope, is_value: bool) -> str:
    if is_value:
        return f"'{name[:30]}' is no function here. For a product write {name[:30]}*(...)"
    hint = FOREIGN.get(name.casefold()) or FOREIGN.get(name)
    return f"'{name[:30]}' is no function. {hint or suggest(name, [*CALLS, 'where', 'noise', *scope.probes])}"


def stray(token: str, before: str) -> str:
    """For a token that follows a complete expression."""
    if token in ("<", "<=", ">", ">=", "if", "?"):
        return USE_WHERE
    if token == "=":
        return "Give the energy's density or a value, not an equation"
    if re.fullmatch(rf"{NAME}|[(∇|]|[0-9.].*", token):
        return f"Is an operator missing? For a product write {before[:30]}*{token[:30]}"
    return "Is an operator missing?"
