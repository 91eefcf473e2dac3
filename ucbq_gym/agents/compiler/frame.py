"""One agent's slots, kept in step with its attributes.

The attributes are always the truth. A call into compiled code first checks that they are what the
slots were filled from, and afterwards copies back those that it may have set.
"""

import operator
from types import FunctionType
from typing import Any

import numpy as np
from numba.core import types

from ucbq_gym.agents.compiler import fields
from ucbq_gym.agents.compiler.errors import CompileError
from ucbq_gym.agents.compiler.program import program_for
from ucbq_gym.agents.compiler.source import Source, is_data


class Frame:
    """The slots, and the code that works on them.

    Attributes:
        program: the compiled hooks, which take ``slots.address`` first.
        touched: the rows of the policy that the last `observe` logged.
        policy: the name of the field whose rows those are.
        hooks: the plain `observe`, and `act` if it is compiled too.
    """

    def __init__(
        self, agent: Any, hooks: list[FunctionType], stored_as: dict[str, str], grows: Any
    ) -> None:
        source = Source(agent, hooks, stored_as)
        self.hooks, self.policy = hooks, next(iter(stored_as))
        self._kind, self._watched = type(agent), source.watched
        held = {name: getattr(agent, stored) for name, stored in source.fields.items()}
        _check_fields(agent, held, self.policy, source.frozen)
        kinds = {name: fields.type_of(value) for name, value in held.items()}
        self.program = program_for(source, kinds, self.policy, grows)
        self.slots = fields.Slots(self.program.size)
        self.touched = np.empty(agent.n_states, np.int64)
        self.slots.array[fields.TOUCHED] = self.touched.ctypes.data
        self.slots.array[fields.CAPACITY] = agent.n_states

        # A Python loop pays for all this at every step, so plain numbers that compiled code sets
        # come first, to be copied back in one go.
        layout = self.program.layout
        self._in_dict = vars(agent).keys() >= set(source.fields.values())
        quick = [n for n, f in layout.items() if f.written and self._in_dict and fields.is_plain(f)]
        self._names = quick + [name for name in layout if name not in quick]
        self._stored = [source.fields[name] for name in self._names]
        self._fields = [layout[name] for name in self._names]
        self._quick = self._stored[: len(quick)]
        self._unpack = fields.unpacker(self.slots, self._fields[: len(quick)])
        getter = operator.itemgetter if self._in_dict else operator.attrgetter
        self._read = getter(*self._stored, "n_states")  # one more, so that it is always a tuple
        self._other_numbers, self._arrays = [], []
        for place, field in list(enumerate(self._fields))[len(quick) :]:
            if field.written and isinstance(field.type, types.Array):
                self._arrays.append(place)
            elif field.written and field.type != fields.GENERATOR:
                self._other_numbers.append((place, fields.reader(self.slots, *field[:2])))
        self._seen: tuple[Any, ...] = (self,) * (len(self._fields) + 1)
        self._fill(self._values(agent))

    def enter(self, agent: Any) -> bool:
        """Take in what Python has set. False if that calls for other code, and so a new frame."""
        for holds in self._watched:
            if not holds(agent):
                return False
        try:
            values, seen = self._read(agent.__dict__ if self._in_dict else agent), self._seen
        except (KeyError, AttributeError):
            return False
        if type(agent) is not self._kind:
            return False
        for place in self._array_places:
            if values[place] is not seen[place]:
                return self._fill(values)
        try:
            return values == seen or self._fill(values)
        except ValueError:  # a number has become an array
            return False

    def leave(self, agent: Any) -> None:
        """Give Python what compiled code has set."""
        if self._quick:
            numbers = self._unpack()
            agent.__dict__.update(zip(self._quick, numbers))  # noqa: B905
            self._seen = numbers + self._seen[len(numbers) :]
        for place, read in self._other_numbers:
            setattr(agent, self._stored[place], read())
        if self._other_numbers:
            self._seen = self._values(agent)
        for _, now, before in self._extents:
            if now.tobytes() != before:
                self._take_arrays(agent)
                break

    def _take_arrays(self, agent: Any) -> None:
        moved = [place for place, now, before in self._extents if now.tobytes() != before]
        known = [self._seen[place] for place in self._array_places]
        for place in moved:
            array = fields.take_array(
                self.slots, self._fields[place].offset, self._seen[place], known
            )
            setattr(agent, self._stored[place], array)
        self._seen = self._values(agent)
        self._note_arrays()

    def _values(self, agent: Any) -> tuple[Any, ...]:
        return self._read(agent.__dict__ if self._in_dict else agent)

    def _fill(self, values: tuple[Any, ...]) -> bool:
        changed = [
            (field, value)
            for field, value, seen in zip(self._fields, values, self._seen, strict=False)
            if value is not seen
        ]
        if not all(_fits(*pair) for pair in changed):
            return False
        for field, value in changed:
            fields.write(self.slots, field.type, field.offset, value)
        self._seen = values
        if any(isinstance(value, np.ndarray) for _, value in changed):
            self._note_arrays()
        return True

    def _note_arrays(self) -> None:
        """Note where the arrays are, and whether another one shows the policy's memory."""
        self._array_places = [i for i, v in enumerate(self._seen) if isinstance(v, np.ndarray)]
        self._extents = []
        for place in self._arrays:
            kind, offset = self._fields[place][:2]
            view = self.slots.views["q"][offset : offset + fields.width(kind)]
            self._extents.append((place, view, view.tobytes()))
        arrays = {self._names[place]: self._seen[place] for place in self._array_places}
        policy = arrays.pop(self.policy)
        is_aliased = any(np.may_share_memory(policy, other) for other in arrays.values())
        self.slots.views["q"][fields.ALIASED], self.slots.views["q"][fields.GROWN] = is_aliased, 0

    def __reduce__(self) -> Any:
        return type(None), ()  # a copy of the agent builds its own


def _check_fields(agent: Any, held: dict[str, Any], policy: str, frozen: list[Any]) -> None:
    if not isinstance(held.get(policy), np.ndarray):
        raise CompileError(
            f"{type(agent).__name__} needs a NumPy array as self.{policy}, made in __init__ and "
            "kept up to date in `observe`: not a list, and not a property."
        )
    for name, value in held.items():
        if isinstance(value, np.ndarray) and any(np.may_share_memory(value, f) for f in frozen):
            raise CompileError(
                f"Compiled code reaches the array self.{name} through a global, a closure or "
                "another object too, where it would be a constant. Use it only through self, or "
                "give the agent a copy."
            )


def _fits(field: fields.Field, value: Any) -> bool:
    if value is not None and not is_data(value):
        return False
    kind = fields.type_of(value)
    return bool(field.type in (kind, fields.common_type(field.type, kind)))
