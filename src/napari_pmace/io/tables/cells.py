"""One line of a text table."""

import csv
import re

SPACES = " "
DELIMITERS = ("\t", ";", "|", ",", SPACES)
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|[+-]?(nan|inf)", re.I | re.A)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.A)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?])")
_MAX_NUMBER_LENGTH = 100  # longer than any number, and keeps the patterns quick on damaged text


def is_comment(line: str) -> bool:
    """Tell whether a line starts with a comment mark."""
    line = line.lstrip(' \t"')
    return line.startswith(("#", "%", "//", "!")) and not _SPREADSHEET_ERROR.match(line)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark and any grouping of thousands."""
    return len(cell) < _MAX_NUMBER_LENGTH and bool(
        NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell)
    )


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line, leaving out quotes, padding, a closing comment and empty last cells."""
    if '"' in line:
        line = line.strip().replace("\t", " ") if delimiter == SPACES else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        line = re.split(r"\s#(?![A-Z/0]{3})", line)[0] if "#" in line else line
        cells = line.split(None if delimiter == SPACES else delimiter)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
