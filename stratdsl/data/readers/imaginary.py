"""Complex numbers as NumPy, pandas, MATLAB, R, Julia and spreadsheets write them."""

import re

import numpy as np

# The parts have no grouped digits, so either decimal mark is plain to see. Julia writes single precision as 1.5f0.
_PART = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ef][-+]?\d{1,4})?|nan(?:32)?|na|inf(?:32)?)"
# Old versions of NumPy write 1+-2j, and a spreadsheet writes 1+i.
_COMPLEX = re.compile(
    rf"(?:(?P<real>[-+]?{_PART}) *(?=[-+]))?(?P<sign>\+ *-|[-+]?) *(?P<imaginary>{_PART})? *\*?(?:im|i|j)", re.ASCII
)
_ENDINGS = tuple("ijm)IJ")


def _match(text: str) -> re.Match[str] | None:
    if not (text := text.strip()).endswith(_ENDINGS):
        return None
    if text[0] == "(" and text[-1] == ")":
        text = text[1:-1].strip()
    return _COMPLEX.fullmatch(text.lower().replace("\u2212", "-"))


def _part(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        word = text.lstrip("+-")[:2]
        return {"na": np.nan, "in": np.inf}.get(word) or float(text.replace(",", ".").replace("f", "e"))


def parse_complex(value: object) -> complex | None:
    """Give the value of a cell that has an imaginary part, and else None."""
    if not isinstance(value, str):
        return complex(value) if isinstance(value, complex | np.complexfloating) else None
    if (match := _match(value)) is None:
        return None
    real, sign, imaginary = match.groups()
    size = _part(imaginary or "1")
    return complex(_part(real or "0"), -size if "-" in sign else size)


def spells_complex(text: str) -> bool:
    """Tell whether text has both parts of a complex number. Alone, `i` or `2j` is as likely to be a name or a label."""
    return (match := _match(text)) is not None and match["real"] is not None
