"""The names that a function's bytecode mentions."""

import dis
import functools
from types import CodeType
from typing import NamedTuple


class Scan(NamedTuple):
    code: CodeType  # with each ``super().name`` made a global of that very name
    globals: list[str]
    attributes: set[str]
    written: set[str]
    rebound: set[str]  # closure variables that are assigned to
    inherited: list[str]


@functools.lru_cache(maxsize=1024)
def _scan_code(code: CodeType, _filename: str) -> Scan:
    code, inherited = _name_super_calls(code)
    read: list[str] = []
    attributes, written, rebound = set(), set(), set()
    waiting = [code]
    for inner in waiting:
        waiting += [const for const in inner.co_consts if isinstance(const, CodeType)]
        for instruction in dis.get_instructions(inner):
            if instruction.opname == "LOAD_GLOBAL":
                read.append(instruction.argval)
            elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR"):
                attributes.add(instruction.argval)
            if instruction.opname == "STORE_ATTR":
                written.add(instruction.argval)
            elif instruction.opname == "STORE_DEREF":
                rebound.add(instruction.argval)
    return Scan(code, list(dict.fromkeys(read)), attributes, written, rebound, inherited)


def scan(code: CodeType) -> Scan:
    return _scan_code(code, code.co_filename)  # equal code objects may come from different files


def _name_super_calls(code: CodeType) -> tuple[CodeType, list[str]]:
    """Numba has no ``super``, so its instructions give way to loading a global."""
    instructions = list(dis.get_instructions(code))
    patched, names, inherited = bytearray(code.co_code), list(code.co_names), []
    for index, first in enumerate(instructions):
        if (first.opname, first.argval) != ("LOAD_GLOBAL", "super") or len(names) > 126:
            continue
        for place, last in enumerate(instructions[index : index + 6], index):
            if last.opname in ("LOAD_METHOD", "LOAD_ATTR", "LOAD_SUPER_ATTR"):
                is_super = last.opname == "LOAD_SUPER_ATTR"
                is_called = (last.arg or 0) & 1 if is_super else last.opname == "LOAD_METHOD"
                # A global's load is as long in every version: an instruction and four caches.
                begin, end = first.offset + 10, instructions[place + 1].offset
                patched[first.offset + 1] = 2 * len(names) + is_called
                patched[begin:end] = bytes([dis.opmap["NOP"], 0]) * ((end - begin) // 2)
                names.append(f"super().{last.argval}")
                inherited.append(last.argval)
                break
    if not inherited:
        return code, []
    return code.replace(co_code=bytes(patched), co_names=tuple(names)), inherited
