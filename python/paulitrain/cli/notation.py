"""Mathematics as people type it, such as 2x² or 4π, rewritten as Python."""

import re

_SYMBOLS = str.maketrans(
    {
        "\u2212": "-",
        "\u00b7": "*",
        "\u22c5": "*",
        "\u00d7": "*",
        "\u00f7": "/",
        "\u03c0": " pi ",
        "^": "**",
    }
    | {"\u2264": "<=", "\u2265": ">="}
)
_SUPERSCRIPTS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079\u207b"
_RAISED = str.maketrans(_SUPERSCRIPTS, "0123456789-")
_TOKEN = re.compile(
    rf"(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?:j\b)?)|(?P<power>[{_SUPERSCRIPTS}]+)"
    r"|(?P<name>[A-Za-z_][A-Za-z0-9_.]*)|\*\*|[<>=!]=|\S"
)


def as_python(text: str, values: set[str]) -> str:
    """`values` are the names that stand for numbers, and so may be followed by a factor."""
    result: list[str] = []
    # For each open bracket, the operator before the factor that is being read.
    operators, ends_a_factor = [""], False
    for match in _TOKEN.finditer(text.translate(_SYMBOLS)):
        token, kind = match[0], match.lastgroup
        is_power = kind == "power" or token == "**"
        if is_power and result and (result[-1].startswith("**(") or not ends_a_factor):
            raise ValueError(
                "it has a power with no clear base; write it as in sin(x)^2 or (x^3)^2"
            )
        if kind == "power":
            result.append(f"**({token.translate(_RAISED)})")
            continue
        if ends_a_factor and (kind == "name" or token == "("):
            if operators[-1] in ("/", "**", "%"):
                sign = operators[-1].replace("**", "^")
                raise ValueError(f"it is unclear how far its {sign} reaches; add * or brackets")
            result.append("*")
        if token == "(":
            operators.append("")
        elif token == ")":
            operators = operators[:-1] or [""]
        elif kind is None and ends_a_factor:
            operators[-1] = token
        result.append(token)
        ends_a_factor = kind == "number" or token == ")" or token.rpartition(".")[2] in values
    return " ".join(result)
