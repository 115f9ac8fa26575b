"""Tables of numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrftorch.errors import InputError

_LARGEST_FILE = 2**25
# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REPLACED = str.maketrans({"−": "-", "–": "-", "’": "'", "\ufeff": None, "\u200b": None, "\x1a": None})
_COMMENT = re.compile(
    r"\s*(#(?![A-Z/0]+[!?]|N/A|##)|%|//|```\w*)+"
)  # but not a spreadsheet's #DIV/0! or #N/A
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,' ]*([ed][+-]?\d+)?", re.IGNORECASE)
_QUANTITY = re.compile(_NUMBER.pattern + r" ?(°|deg|rad|[mμu]?s)?", re.IGNORECASE)
_MEANT_AS_NUMBER = re.compile(
    r"[+-]?([.,]?\d|(nan|inf|infinity|n/?a|null)$)|#|.*\s\d+[.,]\d+$", re.IGNORECASE
)
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n ])"(?!\n)(?:[^"]|"")*+"(?= *([,;\t|\n]|$))')
_REMARK = re.compile(r'(?<=\d)\s+[#%] [^"]*("[^"]*"[^"]*)*$')  # after a number, and not within quotes
_BRACKETS = re.compile(r"[(\[].*[)\]]")
_UNIT = re.compile(r"[(\[]?(deg(rees?)?|°|rad(ians?)?|[mμu]?s(ec)?|-)?[)\]]?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Cells by row, the `lines` they stood on, and column `names`, which are empty without a header."""

    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    separator: str

    def column(self, index: int) -> np.ndarray:
        """The numbers in one column. Other columns may hold anything."""
        # A cell may repeat the unit of its column, as in "12 ms".
        words = re.findall(r"[^\W_]+|°", self.names[index].lower().replace("deg", "deg°"))
        units = "|".join(word for word in words if _UNIT.fullmatch(word))
        cells = [
            re.sub(rf"(?<=\d) ?({units})$", "", row[index]) if units else row[index] for row in self.rows
        ]
        while cells and not cells[-1]:
            cells.pop()
        if not cells:
            raise InputError(f"Column {self.names[index] or index} of {self.path} is empty.")
        decimal = self._decimal_mark(cells)
        values = [_parse(cell, decimal) for cell in cells]
        if None in values:
            row = values.index(None)
            found = f"{cells[row][:40]!r} is not a finite number" if cells[row] else "a value is missing"
            hint = f" with {decimal!r} as its decimal mark" if _NUMBER.fullmatch(cells[row]) else ""
            raise InputError(
                f"{self.path}, line {self.lines[row]}, column {self.names[index][:40] or index}: "
                f"{found}{hint}. Mend the line, or start it with # to skip it."
            )
        return np.array(values)

    def _decimal_mark(self, cells: list[str]) -> str:
        """The mark that the column, or else the table, shows to be decimal; 1,750 alone shows nothing."""
        for sample in (cells, [cell for row in self.rows for cell in row]):
            readable = {mark: sum(_parse(cell, mark) is not None for cell in sample) for mark in ".,"}
            if readable["."] != readable[","]:
                return max(readable, key=readable.__getitem__)
        marked = next((row for row, cell in enumerate(cells) if re.search("[.,]", cell)), None)
        if marked is None or ("." in cells[marked] and self.separator != ";"):
            return "."
        if any(re.fullmatch(r"\d{3}", cell) for cell in cells):
            raise InputError(
                f"{self.path}, line {self.lines[marked]}: the mark in {cells[marked][:40]!r} could be "
                "decimal or group thousands. Save the table with decimal points, commas between columns "
                "and no grouping."
            )
        return "." if "." in cells[marked] else ","


def read_lines(path: Path) -> list[str]:
    """The lines of a text file in any common encoding, with look-alike spaces and signs made plain."""
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(
            f"{path} has {path.stat().st_size:,} bytes, too many for a table. Is it the right file?"
        )
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 3:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is truncated or is not text. Export it again as CSV.") from None
        # Digits are the same in every code page, so a wrong one can only garble a name.
        text = raw.decode("cp1252", errors="replace")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    if "\0" in text:
        raise InputError(f"{path} is damaged or is not text. Export it again as CSV.")
    return re.split(r"\r*\n|\r", unicodedata.normalize("NFKC", text.replace("º", "°")).translate(_REPLACED))


def read_table(path: Path, *, one_quantity: bool = False) -> Table:
    """Find the separator, the header and the rows of numbers; titles, comments and blank rows are skipped.

    In a file with `one_quantity`, lines like 5,94 have a decimal comma, and a single row is a column.
    """
    lines = _with_whole_cells(read_lines(path))
    comments = {number for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    body = [line.strip(" ") for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    separator = _separator(body)
    table = _split(path, lines, comments, separator)
    if separator == "," and all(
        re.fullmatch(r"[+-]?\d+(,\d+([eE].\d+)?)?", lines[n - 1].strip()) for n in table.lines
    ):
        named = sum(map(bool, table.names))
        if named == 1 or (named == 0 and one_quantity):
            table = _split(path, lines, comments, ";")
    if one_quantity and len(table.rows) == 1 and len(table.names) > 1 and not any(table.names):
        cells = table.rows[0]
        return Table(path, [""], [[cell] for cell in cells], table.lines * len(cells), separator)
    for row, line in zip(table.rows, table.lines, strict=True):
        # A decimal comma among separating commas shifts every later cell of its row.
        extra = [cell for cell, name in zip(row, table.names, strict=True) if cell and not name]
        if any(table.names) and row[-1] and not table.names[-1] and _NUMBER.fullmatch(extra[-1]):
            raise InputError(
                f"{path}, line {line} has more values than the header has names. Name every column; "
                "with decimal commas, put semicolons between the columns."
            )
    return table


def _with_whole_cells(lines: list[str]) -> list[str]:
    """`lines`, with a row whose quoted cells hold line breaks on its first line, and blanks on the others."""
    joined = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\0"), "\n".join(lines))
    return [line for row in joined.split("\n") for line in (row.replace("\0", " "), *[""] * row.count("\0"))]


def _separator(lines: list[str]) -> str:
    """The separator that most lines with digits have. Commas come last: they may be decimal marks."""
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    for separator in ";\t|":
        if 2 * sum(separator in line.strip("\t") for line in lines) > len(lines):
            return separator
    commas = sum("," in line for line in lines)
    spaced = sum(bool(re.fullmatch(r"[^\s,]+(,\d\S*)?(\s+[^\s,]+(,\d\S*)?)+\s*", line)) for line in lines)
    if 2 * spaced > len(lines) and not any(re.search(r"\.\d+,|,\d+[.,]", line) for line in lines[-3:]):
        return " "
    return "," if commas else ";"


def _cells(path: Path, line: str, separator: str) -> list[str]:
    if separator == " ":
        cells: list[str] = []
        for word in re.findall(r'"[^"]*"|\S+', line):
            if cells and _BRACKETS.fullmatch(word) and not _BRACKETS.fullmatch(cells[-1]):
                cells[-1] += f" {word}"
            else:
                cells.append(word)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"{path} is not a table ({error}). Export it again as CSV.") from None
    # Spreadsheets protect text as ="5.9" or '5.9.
    return [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]


def _split(path: Path, lines: list[str], comments: set[int], separator: str) -> Table:
    rows = {}
    for number, line in enumerate(lines, 1):
        text = _COMMENT.sub("", line, count=1) if number in comments else _REMARK.sub("", line)
        if any(cells := _cells(path, text, separator)):
            rows[number] = cells
    numeric = {
        number: frozenset(index for index, cell in enumerate(cells) if _QUANTITY.fullmatch(cell))
        for number, cells in rows.items()
        if number not in comments
    }
    patterns = Counter(pattern for pattern in numeric.values() if pattern)
    if not patterns:
        raise InputError(f"{path} holds no rows of numbers. Is it the right file, and saved as plain text?")
    usual = max(patterns, key=lambda pattern: (patterns[pattern], len(pattern)))
    first = next(number for number, pattern in numeric.items() if pattern >= usual)
    above = [number for number in rows if number < first]
    # A first row with a slip in it must end in a message, and not be taken for the header.
    for number in reversed(above):
        if number not in comments:
            if not any(_MEANT_AS_NUMBER.match(cell) for i, cell in enumerate(rows[number]) if i in usual):
                break
            if rows[number][0] != "#" or len(usual) == 1:
                first = number
    names = _header([rows[number] for number in above if number < first], usual)
    kept = [number for number in numeric if number >= first and rows[number] != names]
    width = max(len(names), *(len(rows[number]) for number in kept))
    padded = [cells + [""] * (width - len(cells)) for cells in (names, *(rows[number] for number in kept))]
    used = [index for index in range(width) if any(cells[index] for cells in padded)]
    names, *data = ([cells[index] for index in used] for cells in padded)
    return Table(path, names, data, kept, separator)


def _header(above: list[list[str]], numeric: frozenset[int]) -> list[str]:
    """The last row above the numbers that names them, joined with a row of units if one follows."""
    above = [cells for cells in above if not all(re.fullmatch(r"[-=:_+ ]*", cell) for cell in cells)]
    if len(above) > 1 and all(_UNIT.fullmatch(cell) for cell in above[-1]):
        units = above[-1] + [""] * len(above[-2])
        return [f"{name} {unit}".strip() for name, unit in zip(above[-2], units, strict=False)]
    full = [cells for cells in above if sum(map(bool, cells)) >= min(2, len(numeric))]
    return (full or above or [[]])[-1]


def _parse(cell: str, decimal: str) -> float | None:
    grouping = "[,' ]" if decimal == "." else "[.' ]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({grouping}\d{{3}})+)"
    if not _NUMBER.fullmatch(cell) or not re.fullmatch(
        rf"[+-]?{whole}(\{decimal}\d*)?([eEdD][+-]?\d+)?", cell
    ):
        return None
    value = float(re.sub(grouping, "", cell).replace(",", ".").lower().replace("d", "e"))
    return value if np.isfinite(value) else None
