"""Spreadsheet workbooks, read by the rules of CSV tables."""

import zipfile
from typing import Any

from ucbq_gym._checks import brief, check_choice
from ucbq_gym._memory import check_memory
from ucbq_gym._types import AnyPath
from ucbq_gym.mdp.io.columns import REQUIRED, Cells, sheet_cells, sheet_header

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")


def workbook_cells(path: AnyPath, sheet: str | None) -> tuple[str, Cells]:
    """The named sheet, or the only one that has the header."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_memory("Unpacking it", 2 * sum(part.file_size for part in archive.infolist()))
        with open(path, "rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            sheets: dict[str, Any] = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in (names if sheet is None else [check_choice("sheet", sheet, names)])
            }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"It cannot be read as a workbook ({str(error)[:80]}). Save it again as .xlsx with no "
            "password, or as CSV."
        ) from None
    found = {name: sheet_header(rows)[0] for name, rows in sheets.items()}
    if len(tables := [name for name in found if found[name] == len(REQUIRED)]) > 1:
        raise ValueError(
            f"The sheets {brief(tables)} each hold a table. Choose one, as in sheet={tables[0]!r}."
        )
    best = max(found, key=found.__getitem__, default="")
    return best, sheet_cells(sheets.get(best, []))
