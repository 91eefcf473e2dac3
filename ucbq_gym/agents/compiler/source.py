"""All that an agent's hooks can reach: methods, helpers, constants and attributes.

It is read from the live objects, never from files, so it is the code that would really run.
"""

import enum
import functools
import hashlib
import inspect
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from ucbq_gym.agents.compiler.bytecode import scan as scan_code

_LIBRARIES = {"numpy", "numba", "scipy", *sys.stdlib_module_names} - {"__main__"}
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.dtype, enum.Enum, slice)
_NUMBERS = (bool, int, float, np.bool_, np.integer, np.floating)
MISSING: Any = object()


@dataclass(eq=False)
class Function:
    """A function to compile, with what its free names stand for."""

    original: FunctionType
    code: CodeType
    reads: dict[str, Any] = field(default_factory=dict)
    cells: list[Any] = field(default_factory=list)


@dataclass(eq=False)
class Namespace:
    """A user's module, class or settings object, reduced to the attributes that code mentions."""

    original: Any
    members: dict[str, Any] = field(default_factory=dict)


class Method(NamedTuple):
    function: Any


class Property(NamedTuple):
    getter: Any
    setter: Any


class Unsupported(NamedTuple):
    """Only an error if compiled code does use it."""

    kind: str


class Source:
    """What compiling ``hooks``, plain functions that take ``agent`` first, would depend on.

    Attributes:
        fields: the attributes that are data, each with the name that Python keeps it under.
        members: the other attributes: methods, properties and constants.
        written: the attribute names that some code assigns to.
        frozen: the arrays that become constants of the code.
        watched: for all that is not a field, a function of the agent that is True while it holds.
    """

    def __init__(self, agent: Any, hooks: list[FunctionType], stored_as: dict[str, str]) -> None:
        self.fields: dict[str, str] = {}
        self.members: dict[str, Any] = {}
        self.written: set[str] = set()
        self.watched: list[Callable[[Any], bool]] = []
        self.frozen: list[Any] = []
        self._kind, self._agent_id = type(agent), id(agent)
        self._known = {*vars(agent), *dir(self._kind), *stored_as}
        self._nodes: dict[int, Any] = {}
        self._names = set(stored_as)
        self.hooks = [self._node(hook) for hook in hooks]
        # Which object an attribute is read from is not known yet, so each is tried on all.
        tried: set[tuple[int, str]] = set()
        while pending := [
            (owner, name)
            for owner in [None, *(n for n in self._nodes.values() if isinstance(n, Namespace))]
            for name in sorted(self._names if owner else self._names & self._known)
            if (id(owner), name) not in tried
        ]:
            for owner, name in pending:
                tried.add((id(owner), name))
                if owner is None:
                    self._add_attribute(agent, name, stored_as.get(name, name))
                elif (value := _attribute(owner.original, name)) is not MISSING:
                    owner.members[name] = self._node(value)
                    self._watch(functools.partial(_attribute, owner.original, name), value)
        for name, member in list(self.members.items()):
            if member is None and name in self.written:  # a place for a value to come
                self.fields[name] = name
                del self.members[name]
            elif is_users(self._kind) or name in vars(agent):
                self._watch_member(agent, name)

    def digest(self, *more: object) -> str:
        seen: dict[int, int] = {}
        parts = _describe((self.hooks, sorted(self.members.items()), sorted(self.written)), seen)
        return hashlib.sha256(repr((parts, more)).encode()).hexdigest()[:20]

    def _add_attribute(self, agent: Any, name: str, stored_as: str) -> None:
        owners = [vars(agent), *map(vars, self._kind.__mro__)]
        found = next((owner[stored_as] for owner in owners if stored_as in owner), MISSING)
        if found is MISSING:
            return
        if stored_as not in vars(agent):
            if isinstance(found, property):
                self.members[name] = Property(self._node(found.fget), self._node(found.fset))
                return
            if isinstance(found, FunctionType) or hasattr(found, "py_func"):
                self.members[name] = Method(self._node(found))
                return
            if not isinstance(found, functools.cached_property) and _is_computed(found):
                self.members[name] = Unsupported(type(found).__name__)
                return
        value = getattr(agent, stored_as, MISSING)
        if is_data(value):
            self.fields[name] = stored_as
        elif inspect.ismethod(value) and value.__self__ is agent:
            self.members[name] = Method(self._node(value.__func__))
        elif value is not MISSING:
            self.members[name] = self._node(value)

    def _node(self, value: Any) -> Any:
        if isinstance(value, staticmethod) or hasattr(type(value), "cache_info"):
            value = value.__wrapped__
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            value = value.py_func  # compiled afresh, so that its indices are checked too
        value = compiled_form(value)
        if type(value) is tuple:
            return tuple(map(self._node, value))
        if id(value) in self._nodes:
            return self._nodes[id(value)]
        if id(value) == self._agent_id:
            return Unsupported("second reference to the agent, not the `self` of a method")
        for part in value if isinstance(value, tuple) else [value]:
            if type(part) is np.ndarray:  # edits in place count too
                self.frozen.append(part)
                self.watched.append(functools.partial(_has_bytes, part, part.tobytes()))
        if isinstance(value, np.ndarray | np.random.Generator) and type(value) is not np.ndarray:
            return Unsupported(f"{type(value).__name__} that is not the agent's own plain data")
        if _is_constant(value):
            return value
        if isinstance(value, FunctionType):
            return self._add_function(value)
        if isinstance(value, list | dict | set) or (
            callable(value) and not isinstance(value, type)
        ):
            return Unsupported(type(value).__name__)
        return self._nodes.setdefault(id(value), Namespace(value))

    def _add_function(self, function: FunctionType) -> Function:
        scan = scan_code(function.__code__)
        node = self._nodes[id(function)] = Function(function, scan.code)
        self._names |= scan.attributes
        self.written |= scan.written
        is_watched = is_users(function)
        if is_watched:
            self._watch(lambda: function.__code__, function.__code__)
        for name in scan.globals:
            read = functools.partial(function.__globals__.get, name, MISSING)
            if (value := read()) is not MISSING:
                node.reads[name] = self._node(value)
            if is_watched and value is not MISSING:
                self._watch(read, value)
        owner = None
        for name, cell in zip(scan.code.co_freevars, function.__closure__ or (), strict=True):
            value = _contents(cell)
            if name == "__class__":
                owner, value = value, None
            elif is_watched:
                self._watch(functools.partial(_contents, cell), value)
            if name in scan.rebound:
                value = Unsupported("variable that is set with nonlocal")
            node.cells.append(None if value is MISSING else self._node(value))
        for name in scan.inherited:
            after = self._kind.__mro__[self._kind.__mro__.index(owner or self._kind) + 1 :]
            found = next((vars(cls)[name] for cls in after if name in vars(cls)), None)
            is_method = isinstance(found, FunctionType)
            missing = Unsupported("name that no base class has as a method")
            node.reads[f"super().{name}"] = Method(self._node(found)) if is_method else missing
        return node

    def _watch(self, read: Callable[[], Any], value: Any) -> None:
        self.watched.append(lambda _: read() is value)

    def _watch_member(self, agent: Any, name: str) -> None:
        def read(agent: Any) -> Any:
            return vars(agent).get(name, getattr(type(agent), name, MISSING))

        value = read(agent)
        if name in vars(agent) and inspect.ismethod(value):  # holding it would hold the agent
            function = value.__func__
            self.watched.append(lambda agent: getattr(read(agent), "__func__", None) is function)
        elif not inspect.ismethod(value):
            self.watched.append(lambda agent: read(agent) is value)


def is_data(value: Any) -> bool:
    """Whether compiled code can read an attribute with this value from memory."""
    if type(value) is tuple:
        return bool(value) and all(isinstance(part, _NUMBERS) for part in value)
    if type(value) is np.ndarray or isinstance(value, np.recarray):
        return (
            value.dtype.kind in "biufcV" and value.dtype != np.float16 and not value.dtype.hasobject
        )
    return isinstance(value, (*_NUMBERS, np.random.Generator))


def compiled_form(function: Any) -> Any:
    """What is compiled for a function: its ``compiled_as``, unless a decorator only copied that."""
    if not isinstance(function, FunctionType):
        return function
    form = getattr(function, "compiled_as", function)
    return form if getattr(function, "__wrapped__", form) is form else function


def is_users(definition: Any) -> bool:
    return not str(definition.__module__).startswith("ucbq_gym.")


def _is_computed(found: Any) -> bool:
    return hasattr(found, "__get__") and not (
        isinstance(found, staticmethod) or inspect.ismemberdescriptor(found)
    )


def _is_constant(value: Any) -> bool:
    """Whether Numba takes the value as it is."""
    if isinstance(value, (*_PLAIN, np.ndarray, tuple, np.ufunc)):
        return True
    if isinstance(value, type) and issubclass(value, BaseException | tuple | enum.Enum):
        return True
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    is_named = callable(value) and hasattr(value, "__name__") and not inspect.ismethod(value)
    return is_named and str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES


def _attribute(owner: Any, name: str) -> Any:
    """The attribute, unless reading it would run the owner's code."""
    found = inspect.getattr_static(owner, name, MISSING)
    return getattr(owner, name, MISSING) if inspect.ismemberdescriptor(found) else found


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def _has_bytes(array: Any, held: bytes, _: Any) -> bool:
    return bool(array.tobytes() == held)


@functools.lru_cache(maxsize=1024)
def _code_digest(code: CodeType) -> str:
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_argcount
    lines = code.co_firstlineno, code.co_linetable  # an IndexError quotes them
    body = code.co_code, code.co_exceptiontable, _describe(code.co_consts, {})
    takes = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    return hashlib.sha256(repr((names, lines, body, takes)).encode()).hexdigest()


def _describe(value: Any, seen: dict[int, int]) -> Any:
    if value is None or type(value) in (str, int, float):
        return repr(value)
    if isinstance(value, Function | Namespace):
        if id(value) in seen:
            return "seen", seen[id(value)]
        seen[id(value)] = len(seen)
    if isinstance(value, Function):
        original = value.original
        defaults = original.__defaults__, sorted((original.__kwdefaults__ or {}).items())
        reads = sorted(value.reads.items(), key=operator.itemgetter(0))
        return original.__qualname__, _describe((value.code, defaults, reads, value.cells), seen)
    if isinstance(value, Namespace):
        return "namespace", _describe(sorted(value.members.items()), seen)
    if isinstance(value, CodeType):
        return _code_digest(value)
    if isinstance(value, tuple | list):
        fields = getattr(value, "_fields", ())
        return type(value).__name__, fields, [_describe(part, seen) for part in value]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, enum.EnumType):
        return repr(value.__members__)
    if hasattr(value, "__name__"):
        details = getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())
        return getattr(value, "__module__", ""), value.__name__, details
    return type(value).__name__, repr(value)
