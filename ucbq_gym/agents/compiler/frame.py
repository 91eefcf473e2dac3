"""One agent's slots, kept in step with its attributes.

The attributes are always the truth. A call into compiled code first checks that they are the very
objects that the slots were filled from, and afterwards copies back those that it may have set.
"""

import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from numba.core import types

from ucbq_gym.agents.compiler import fields
from ucbq_gym.agents.compiler.errors import CompileError
from ucbq_gym.agents.compiler.program import program_for
from ucbq_gym.agents.compiler.source import Source, is_data


class Frame:
    """Attributes:
    program: the compiled hooks, which take ``slots.address`` first.
    touched: the rows of the policy that the last `observe` logged.
    policy: the name of the field whose rows those are.
    hooks: the plain `observe`, and `act` if it is compiled too.
    """

    def __init__(
        self, agent: Any, hooks: list[FunctionType], stored_as: dict[str, str], grows: Any
    ) -> None:
        source, self.policy = Source(agent, hooks, stored_as), next(iter(stored_as))
        self.hooks = hooks
        self._kind, self._watched = type(agent), source.watched
        self._names = sorted(source.fields.items())
        self._read = operator.attrgetter("__class__", *(stored for _, stored in self._names))
        values = self._read(agent)[1:]
        if self.policy not in source.fields or np.ndim(getattr(agent, stored_as[self.policy])) < 1:
            raise CompileError(
                f"{type(agent).__name__} needs a NumPy array as self.{self.policy}, made in "
                "__init__ and kept up to date in `observe`. A property cannot be followed."
            )
        for (name, _), value in zip(self._names, values, strict=True):
            if isinstance(value, np.ndarray) and any(
                np.may_share_memory(value, constant) for constant in source.frozen
            ):
                raise CompileError(
                    f"Compiled code reaches the array self.{name} through a global, a closure or "
                    "another object too, where it would be a constant. Use it only through self, "
                    "or give the agent a copy."
                )
        kinds = {name: fields.type_of(v) for (name, _), v in zip(self._names, values, strict=True)}
        self.program = program_for(source, kinds, self.policy, grows)
        self.slots = fields.Slots(self.program.size)
        self.touched = np.empty(agent.n_states, np.int64)
        self.slots.array[[fields.TOUCHED, fields.CAPACITY]] = (
            self.touched.ctypes.data,
            agent.n_states,
        )
        self._fields = [self.program.layout[name] for name, _ in self._names]
        self._numbers: list[tuple[str, Callable[[], Any]]] = []
        self._arrays: list[tuple[str, int, int]] = []
        for place, (field, (_, stored)) in enumerate(zip(self._fields, self._names, strict=True)):
            if field.written and isinstance(field.type, types.Array):
                self._arrays.append((stored, field.offset, place + 1))
            elif field.written and field.type != fields.GENERATOR:
                self._numbers.append((stored, fields.reader(self.slots, *field[:2])))
        self._seen = (self._kind, *[self] * len(values))
        self._fill(self._read(agent))

    def enter(self, agent: Any) -> bool:
        """Take in what Python has set. False if that calls for other code, and so a new frame."""
        try:
            values = self._read(agent)
        except AttributeError:
            return False
        for holds in self._watched:
            if not holds(agent):
                return False
        return all(map(operator.is_, values, self._seen)) or self._fill(values)

    def leave(self, agent: Any) -> None:
        """Give Python what compiled code has set."""
        for name, read in self._numbers:
            setattr(agent, name, read())
        has_moved, numbers = False, self.slots.views["q"]
        for name, offset, place in self._arrays:
            held = self._held[place]
            if numbers[offset : offset + len(held)] != held:
                known = [value for value in self._seen if isinstance(value, np.ndarray)]
                setattr(
                    agent, name, fields.take_array(self.slots, offset, self._seen[place], known)
                )
                self._held[place] = self._copy_slots(offset, len(held))
                has_moved = True
        if has_moved or self._numbers:
            self._seen = self._read(agent)
        if has_moved:
            numbers[fields.GROWN] = 0
            if numbers[fields.ALIASED]:
                self._find_aliases()

    def _fill(self, values: tuple[Any, ...]) -> bool:
        changed = [
            (field, value)
            for field, value, seen in zip(self._fields, values[1:], self._seen[1:], strict=True)
            if value is not seen
        ]
        if values[0] is not self._kind or not all(_fits(*pair) for pair in changed):
            return False
        for field, value in changed:
            fields.write(self.slots, field.type, field.offset, value)
        self._seen = values
        if any(isinstance(value, np.ndarray) for _, value in changed):
            self._find_aliases()
            self._held = {
                place: self._copy_slots(offset, fields.width(self._fields[place - 1].type))
                for _, offset, place in self._arrays
            }
        return True

    def _copy_slots(self, offset: int, length: int) -> memoryview:
        return memoryview(self.slots.views["q"][offset : offset + length].tobytes()).cast("q")

    def _find_aliases(self) -> None:
        named = zip(self._names, self._seen[1:], strict=True)
        arrays = {name: value for (name, _), value in named if isinstance(value, np.ndarray)}
        policy = arrays.pop(self.policy)
        is_aliased = any(np.may_share_memory(policy, other) for other in arrays.values())
        self.slots.array[fields.ALIASED] = is_aliased

    def __reduce__(self) -> Any:
        return type(None), ()  # a copy of the agent builds its own


def _fits(field: fields.Field, value: Any) -> bool:
    if value is not None and not is_data(value):
        return False
    kind = fields.type_of(value)
    return bool(field.type in (kind, fields.common_type(field.type, kind)))
