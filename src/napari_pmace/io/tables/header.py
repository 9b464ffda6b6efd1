"""The names of a table's columns, among the titles and comments above its rows."""

import re

from napari_pmace.io.tables.cells import DELIMITERS, SPACES, is_comment, split_cells
from napari_pmace.io.tables.columns import axis_of
from napari_pmace.io.units import usual_spelling

# Lines above the rows to search. Farther up, a title is more likely than a header.
_LINES_SEARCHED = 12
_COMMENT_MARK = re.compile(r"^\s*(#L\s|[#%/!]+)\s*(columns?\s*[:=])?", re.I)
_BEFORE_BRACKETS = re.compile(r"\s+(?=[(\[][^()\[\]]*[)\]])|\s+(?=/)|(?<=/)\s+")


def find_header(above: list[str], delimiter: str, width: int) -> list[str]:
    """Return the columns' names, with the units of any row of units; none if there is no header.

    A header that names x and y but does not fit the rows is returned as it is.
    """
    units: list[str] = []
    plain: list[str] = []
    misfit: list[str] = []
    for line in reversed(above[-_LINES_SEARCHED:]):
        names = _names(line, delimiter, width)
        axes = [axis for axis in map(axis_of, names) if axis]
        bare = [name.strip("()[]") for name in names]
        if len(names) == width and {"x", "y"} <= set(axes):
            return _with_units(names, units)
        if len(names) == width and sum(usual_spelling(unit) is not None for unit in bare) >= 2:
            units = units or bare
        elif sorted(axes) == ["x", "y"] and width == 2:
            misfit = misfit or [name for name in names if axis_of(name)]  # the order is still clear
        elif is_comment(line) or not re.search(r"[^\W\d_]", line):
            continue
        elif len(names) == width:
            plain = plain or names
        elif {"x", "y"} <= set(axes):
            misfit = misfit or names
    return _with_units(misfit or plain or [""] * len(units), units)


def _names(line: str, delimiter: str, width: int) -> list[str]:
    """Split a line in the way that gives a name for each column, if there is one."""
    commented = is_comment(line)
    line = _COMMENT_MARK.sub("", line)
    words = split_cells(_BEFORE_BRACKETS.sub("", line), SPACES)
    ways = [words if delimiter == SPACES else split_cells(line, delimiter)]
    if delimiter == SPACES:
        ways.append(re.split(r"\s{2,}|\t", line.strip()))
    if commented or len(ways[0]) == 1:  # typed by hand, perhaps with another delimiter
        ways += [split_cells(line, other) for other in DELIMITERS[:-1]] + [words]
    for names in ways:
        if len(names) == width and (not commented or {"x", "y"} <= set(map(axis_of, names))):
            return names
    if len(ways[0]) == width and all(usual_spelling(name.strip("()[]")) for name in ways[0]):
        return ways[0]
    if delimiter != SPACES and len(ways[0]) > width and not commented:  # empty last columns
        return ways[0][:width]
    if len(ways[0]) == width - 1 > 1 and '"' in line:  # R leaves its index unnamed
        return ["", *ways[0]]
    return max(ways, key=len)


def _with_units(names: list[str], units: list[str]) -> list[str]:
    if len(units) != len(names):
        return names
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]
