"""A pass over Numba's IR that resolves each use of ``self``, and logs what can change the policy.

The log errs on the safe side. Indexing ``policy`` by a state logs that row unless a plain number
is read. Any other use, such as passing it to a function, logs all rows.
"""

import random
from collections import defaultdict
from typing import Any

import numpy as np
from numba.core import ir, ir_utils, types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NativeLowering
from numba.core.untyped_passes import InlineClosureLikes

from ucbq_gym.agents.compiler import extras, fields, lowering
from ucbq_gym.agents.compiler.errors import Refusal, explain
from ucbq_gym.agents.compiler.guards import CheckedLower
from ucbq_gym.agents.compiler.lowering import SLOT, Self
from ucbq_gym.agents.compiler.source import Method, Property, Unsupported

_OWN = "$ucbq"  # begins the names of the variables that this pass adds
_UNCHECKED = ("flat", "ctypes", "take_along_axis", "as_strided")
_DESCRIPTIVE = ("shape", "size", "ndim", "dtype")


class _Rewriter:
    def __init__(self, function: Any, argument_types: Any) -> None:
        self.function, self.argument_types = function, argument_types
        self.body: list[Any] = []
        self.definitions = ir_utils.build_definitions(function.blocks)
        self.bound: dict[str, Any] = {}  # a variable that stands for a method: its receiver
        self.policies: dict[str, Any] = {}  # one that holds the policy: its agent
        self.optional: set[str] = set()
        self.calls: dict[str, list[Any]] = defaultdict(list)
        self.first = next(
            (s.target for s in function.blocks[min(function.blocks)].body if _is(s, ir.Arg)), None
        )

    def run(self) -> None:
        blocks = list(self.function.blocks.values())
        for statement in (s for block in blocks for s in block.body if _is_op(s, "call")):
            self.calls[self.origin(statement.value.func)].append(statement.value)
        for visit in (self.resolve, self.use):
            for block in blocks:
                self.body, self.scope = [], block.scope
                for statement in block.body:
                    self.loc = statement.loc
                    try:
                        self.body.append(visit(statement) or statement)
                    except Refusal as refusal:
                        refusal.line = self.loc.line
                        raise
                block.body = self.body
        self.function._definitions = ir_utils.build_definitions(self.function.blocks)

    def origin(self, variable: Any) -> str:
        """The variable that this one is only ever a copy of."""
        name, seen = variable.name, set()
        while len(found := self.definitions[name]) == 1 and name not in seen:
            if not isinstance(found[0], ir.Var):
                break
            seen.add(name)
            name = found[0].name
        return str(name)

    def definition(self, variable: Any) -> Any:
        found = self.definitions[self.origin(variable)]
        return found[0] if len(found) == 1 else None

    def agent(self, variable: Any) -> Self | None:
        found = self.definition(variable)
        kind = self.argument_types[found.index] if isinstance(found, ir.Arg) else None
        return kind if isinstance(kind, Self) else None

    def hold(self, value: Any) -> Any:
        variable = ir.Var(self.scope, ir_utils.mk_unique_var(_OWN), self.loc)
        self.body.append(ir.Assign(value, variable, self.loc))
        return variable

    def call(self, function: Any, *arguments: Any) -> Any:
        return ir.Expr.call(self.hold(self.constant(function)), list(arguments), (), self.loc)

    def constant(self, value: Any) -> Any:
        if value is None or isinstance(value, str):
            return ir.Const(value, self.loc)
        return ir.Global("a constant", value, self.loc)

    def resolve(self, statement: Any) -> Any:
        """Replace an attribute or a global by what it stands for."""
        if isinstance(statement, ir.SetAttr) and (agent := self.agent(statement.target)):
            return self.assignment(agent, statement)
        if _is(statement, ir.Global | ir.FreeVar):
            value = statement.value.value
            if isinstance(value, Method):
                self.bound[statement.target.name] = self.first
                statement.value = self.constant(value.function)
            else:
                _check_usable(statement.value.name, value)
        elif _is_op(statement, "getattr"):
            if agent := self.agent(statement.value.value):
                statement.value = self.attribute(agent, statement.value, statement.target.name)
            else:
                self.library_attribute(statement)
        return None

    def attribute(self, agent: Self, expr: Any, target: str) -> Any:
        if field := agent.layout.get(expr.attr):
            if expr.attr == agent.policy:
                self.policies[target] = expr.value
            if isinstance(field.type, types.Optional):
                self.optional.add(target)
            return ir.Expr.getattr(expr.value, SLOT + expr.attr, self.loc)
        member = _member(agent, expr.attr)
        if isinstance(member, Property):
            return self.call(member.getter, expr.value)
        if isinstance(member, Method):
            self.bound[target] = expr.value
            return self.constant(member.function)
        return self.constant(member)

    def assignment(self, agent: Self, statement: Any) -> Any:
        name, receiver = statement.attr, statement.target
        if name in agent.layout and agent.layout[name].type != fields.GENERATOR:
            label, line = (self.hold(ir.Const(each, self.loc)) for each in (name, self.loc.line))
            call = self.call(lowering.store, receiver, label, line, statement.value)
        elif name not in agent.layout and getattr(_member(agent, name), "setter", None):
            call = self.call(agent.members[name].setter, receiver, statement.value)
        else:
            raise Refusal(
                f"self.{name} cannot be assigned in compiled code. Keep what changes in a number, "
                "a flag or an array."
            )
        self.hold(call)
        return self.body.pop()

    def library_attribute(self, statement: Any) -> None:
        expr, target = statement.value, statement.target.name
        owner = self.definition(expr.value)
        module = owner.value if isinstance(owner, ir.Global | ir.FreeVar) else None
        if isinstance(module, type(np)):
            _check_usable(expr.attr, vars(module).get(expr.attr))
            if module is np and expr.attr == "random":  # imported on demand
                _check_usable("", np.random)
        if expr.attr in _UNCHECKED:
            raise Refusal(f"The indices of .{expr.attr} cannot be checked. Index the array itself.")
        calls = self.calls[target]
        is_method = not isinstance(module, type(np))
        replacement = extras.RANDOM.get(expr.attr) if is_method and calls else None
        if expr.attr == "integers" and any(len(c.args) > 1 or "high" in dict(c.kws) for c in calls):
            replacement = None  # Numba has this form
        if expr.attr in extras.ALONG_AXIS and (is_method or module is np):
            needed = "keepdims" if expr.attr == "sum" else "axis"
            by_place = expr.attr != "sum" and any(len(c.args) > (not is_method) for c in calls)
            if by_place or any(needed in dict(call.kws) for call in calls):
                replacement = extras.ALONG_AXIS[expr.attr]
        if replacement:
            if is_method:
                self.bound[target] = expr.value
            statement.value = self.constant(replacement)

    def use(self, statement: Any) -> None:
        """Pass methods their receiver, log rows of the policy, and unwrap what may be None."""
        value: Any = statement.value if isinstance(statement, ir.Assign) else None
        if isinstance(value, ir.Var) and self.origin(statement.target) == self.origin(value):
            return  # a second name, whose uses are followed
        if _is_op(statement, "call") and (receiver := self.bound.get(self.origin(value.func))):
            value.args = [receiver, *value.args]
        target = statement.target if isinstance(statement, ir.Assign) else None
        for variable in statement.list_vars():
            origin = self.origin(variable)
            if variable is target or isinstance(statement, ir.Del):
                continue
            if origin.startswith("$") and not self.definitions[origin] and _OWN not in origin:
                raise Refusal("Numba mishandles this `:=`. Assign on a line of its own.")
            if origin in self.policies:
                self.log(statement, variable, self.policies[origin])
            elif origin in self.optional and self.needs_value(statement):
                unwrapped = self.hold(self.call(lowering.unwrap, variable))
                ir_utils.replace_vars_stmt(statement, {variable.name: unwrapped})

    def needs_value(self, statement: Any) -> bool:
        if _is_op(statement, "binop"):
            return statement.value.fn.__name__ not in ("is_", "is_not")
        if _is_op(statement, "call"):
            return bool(
                self.definitions[statement.value.func.name]
            )  # else `store`, which takes None
        return not _is(statement, ir.Var)

    def log(self, statement: Any, policy: Any, agent: Any) -> None:
        value: Any = getattr(statement, "value", None)
        if isinstance(statement, ir.SetItem) and statement.target.name == policy.name:
            self.hold(self.call(lowering.touch_written, agent, statement.index))
        elif _is_op(statement, "getitem") and value.value.name == policy.name:
            self.hold(self.call(lowering.touch_read, agent, value.index))
        elif not (_is_op(statement, "getattr") and value.attr in _DESCRIPTIVE):
            callee = self.definition(value.func) if _is_op(statement, "call") else None
            if getattr(callee, "value", None) is not len:
                self.hold(self.call(lowering.touch_written, agent, self.hold(self.constant(None))))


def _is(statement: Any, kind: Any) -> bool:
    return isinstance(statement, ir.Assign) and isinstance(statement.value, kind)


def _is_op(statement: Any, op: str) -> bool:
    return _is(statement, ir.Expr) and statement.value.op == op


def _member(agent: Self, name: str) -> Any:
    if name not in agent.members:
        raise Refusal(f"The agent has no attribute {name!r}. Create it in __init__.")
    _check_usable(f"self.{name}", agent.members[name])
    return agent.members[name]


def _check_usable(name: str, value: Any) -> None:
    if isinstance(value, Unsupported):
        raise Refusal(
            f"{name} is a {value.kind}, which compiled code cannot use. Keep data in NumPy "
            "arrays and code in plain functions, or remove @uq.compiled to run the class in Python."
        )
    owner = getattr(value, "__self__", None)
    is_global_draw = isinstance(owner, random.Random | np.random.RandomState)
    if value is random or value is np.random or is_global_draw:
        raise Refusal("Global random numbers ignore the agent's seed. Draw from self.rng.")


@register_pass(mutates_CFG=False, analysis_only=False)
class _ResolveSelf(FunctionPass):  # type: ignore[misc]
    _name = "ucbq_resolve_self"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        _Rewriter(state.func_ir, state.args).run()
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _CheckedLowering(NativeLowering):  # type: ignore[misc]
    _name = "ucbq_checked_lowering"
    lowering_class = CheckedLower


class Pipeline(CompilerBase):  # type: ignore[misc]
    """Numba's own, with those two passes. A function notes why it failed in its ``failures``."""

    def define_pipelines(self) -> list[Any]:
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.add_pass_after(_ResolveSelf, InlineClosureLikes)
        manager.passes = [
            (_CheckedLowering if kind is NativeLowering else kind, text)
            for kind, text in manager.passes
        ]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        try:
            return super().compile_extra(function)
        except (Exception, Refusal) as error:
            function.failures.append(explain(function, error))
            raise
