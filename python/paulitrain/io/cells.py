"""Lines of text as cells, and cells as numbers, in the spellings of people and programs."""

import csv
import re

# A letter that no number has.
WORD_LETTER = r"[^\W\deEdDijIJ]"
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:\*?[ijIJ]|[+-](?:{_REAL}\*?)?[ijIJ])?|[+-]?[ij]", re.ASCII)
_LETTERS = str.maketrans({"d": "e", "D": "e", "i": "j", "I": "j", "*": None})
# 1,234 is a thousand and more in some countries.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none)|#.*[!?]|#n/a", re.IGNORECASE)
_PAIR = re.compile(rf"\( *([+-]?{_REAL}) *, *([+-]?)({_REAL}) *\)")
# Square brackets hold a unit, as in [nm] and [1/cm], or else a row of numbers.
_UNIT = re.compile(rf"\[([^][\s,;]{{0,9}}{WORD_LETTER}[^][\s,;]{{0,9}})\]")
_JULIA_UNIT = re.compile(r"(?<=[\d.+*-])im\b")
# The delimiter is judged from this many of the last lines.
_SAMPLE = 200

Row = tuple[int, list[str]]  # the line's number, from 1, and its cells


def may_be_grouped(cell: str) -> bool:
    return bool(_GROUPED.fullmatch(cell))


def parse_number(cell: str, decimal: str) -> complex | None:
    # NumPy puts complex numbers in brackets. Around a real one they may mean a minus sign.
    cell = cell.strip("()'" if cell.endswith(("j)", "i)")) else "'")
    if " " in cell:
        cell = re.sub(r" *([+-]) *", r"\1", cell.strip())
    if decimal == ",":
        cell = "" if "." in cell else cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        return None
    return complex(cell.translate(_LETTERS))


def is_not_finite(cell: str) -> bool:
    return bool(_NOT_FINITE.fullmatch(cell))


def looks_numeric(cell: str) -> bool:
    """Whether it is a number, or may be a damaged one."""
    return bool(re.match(r"[('+-]*[.,]?\d|[+-]?[ij]$", cell)) or is_not_finite(cell)


def with_plain_complex_numbers(text: str) -> str:
    """Spell Julia's 1.0im, and the (0,-1) of Octave, Fortran and C++, as Python does."""
    if "m" in text and "im" in text:
        text = _JULIA_UNIT.sub("j", text)
    if "(" not in text or not _PAIR.search(text):
        return text
    # Among other decimal commas, (1,5) is how an accountant writes -1.5.
    rest = re.sub(r"(?m)^\s*[#%].*", "", _PAIR.sub("#", text))
    if ";" in rest or re.search(r"\d,\d+[ \t]|[ \t]\d+,\d", rest):
        return text
    return _PAIR.sub(lambda pair: f"{pair[1]}{pair[2] or '+'}{pair[3]}j", text)


def split(line: str, delimiter: str) -> list[str]:
    line = _UNIT.sub(r"(\1)", line).replace("[", " ").replace("]", " ").strip(" ")
    if delimiter == " ":
        # "1 + 2i" is one number, and "1 +2i" is two.
        line = re.sub(r" +([+-]) +(?=\S*[ij]\b)", r"\1", line.replace("\t", " ").strip())
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def find_delimiter(lines: list[str]) -> str:
    """Judge by the rows of numbers alone, since a title may hold any punctuation."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    numeric = [line for line in numeric if not re.search(WORD_LETTER, line)] or numeric
    sample = [re.sub(r'"[^"]*"', "0", line).strip().rstrip(",;") for line in numeric[-_SAMPLE:]]
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line for line in sample) > len(sample):
            return "," if delimiter == "\t" and all(",\t" in line for line in sample) else delimiter
    spaced = sum(bool(re.search(r"\d +[+-]?\d", line)) for line in sample)
    return "," if not spaced and any("," in line for line in numeric) else " "


def find_decimal_mark(name: str, rows: list[Row], delimiter: str) -> str:
    def marked(mark: str) -> list[tuple[int, str]]:
        cells = ((line, cell) for line, row in rows for cell in row if mark in cell)
        return [(line, cell) for line, cell in cells if parse_number(cell, mark) is not None]

    commas = marked(",")
    if not commas:
        return "."
    if points := marked("."):
        raise ValueError(
            f"{name} mixes decimal marks: {commas[0][1]!r} on line {commas[0][0]}, and "
            f"{points[0][1]!r} on line {points[0][0]}; remove any thousands separators"
        )
    if delimiter != ";" and all(may_be_grouped(cell) for _, cell in commas):
        raise ValueError(
            f"{name}, line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
            "thousands; save the file with decimal points and no thousands separators"
        )
    return ","
