"""Errors where Numba would go on with a number that Python never gives."""

import operator
from typing import Any

from llvmlite import ir as llvm
from numba.core import cgutils, ir, types
from numba.core.lowering import Lower

from ucbq_gym.agents.compiler.errors import Refusal

_WORD = llvm.IntType(64)


class CheckedLower(Lower):  # type: ignore[misc]
    """Numba's lowering, with those checks. Each error names its line."""

    context: Any

    def init(self) -> None:
        super().init()
        kind, convention = type(self.context), _Locating(self, self.context.call_conv)
        self.context = self.context.subtarget()
        self.context.__class__ = type(kind.__name__, (kind,), {"call_conv": convention})

    def lower_expr(self, result: Any, expr: ir.Expr) -> Any:
        if expr.op in ("binop", "inplace_binop"):
            self._check_operands(expr, expr.fn if expr.op == "binop" else expr.immutable_fn)
        elif expr.op == "getitem":
            self._check_masks(expr.value, expr.index)
        return super().lower_expr(result, expr)

    def lower_inst(self, statement: Any) -> Any:
        if isinstance(statement, ir.SetItem):
            self._check_masks(statement.target, statement.index)
        return super().lower_inst(statement)

    def _check_masks(self, array: ir.Var, index: ir.Var) -> None:
        kind, builder, axis = self.typeof(index.name), self.builder, 0
        if not isinstance(self.typeof(array.name), types.Array):
            return
        is_many = isinstance(kind, types.BaseTuple)
        for place, part in enumerate(kind if is_many else [kind]):
            if part == types.ellipsis:
                return
            if not isinstance(part, types.Array) or part.dtype != types.boolean:
                axis += part != types.none
                continue
            value = self.loadvar(index.name)
            value = builder.extract_value(value, place) if is_many else value
            mask = self.context.make_array(part)(self.context, builder, value)
            given = cgutils.unpack_tuple(builder, mask.shape)
            for lengths in zip(given, self._shape(array)[axis:], strict=False):
                differs = builder.icmp_signed("!=", *lengths)
                self._raise_if(differs, IndexError, "a mask has another length than its axis")
            axis += part.ndim

    def _check_operands(self, expr: ir.Expr, function: Any) -> None:
        left, right = self.typeof(expr.lhs.name), self.typeof(expr.rhs.name)
        builder = self.builder
        if expr.op == "inplace_binop" and isinstance(getattr(left, "dtype", None), types.Integer):
            is_float = isinstance(getattr(right, "dtype", right), types.Float)
            if is_float or function is operator.truediv:
                raise Refusal("This puts floats into an array of integers.", expr.loc.line)
        if isinstance(left, types.Integer) and isinstance(right, types.Integer):
            value = self.loadvar(expr.rhs.name)
            if function in (operator.floordiv, operator.mod):
                self._raise_if(cgutils.is_null(builder, value), ZeroDivisionError, "division by 0")
            elif function is operator.pow and right.signed:
                text = "an integer has a negative power. Write the base as a float"
                self._raise_if(cgutils.is_neg_int(builder, value), ValueError, text)
        elif expr.op == "inplace_binop" and all(isinstance(t, types.Array) for t in (left, right)):
            own, other = (self._shape(side)[::-1] for side in (expr.lhs, expr.rhs))
            for length, given in zip(own, other, strict=False):
                differs = builder.icmp_signed("!=", given, length)
                differs = builder.and_(differs, builder.icmp_signed("!=", given, _WORD(1)))
                self._raise_if(differs, ValueError, "the arrays' shapes do not match")

    def _shape(self, variable: ir.Var) -> list[Any]:
        kind = self.context.make_array(self.typeof(variable.name))
        array = kind(self.context, self.builder, self.loadvar(variable.name))
        return list(cgutils.unpack_tuple(self.builder, array.shape))

    def _raise_if(self, condition: Any, error: type[Exception], text: str) -> None:
        with cgutils.if_unlikely(self.builder, condition):
            self.call_conv.return_user_exc(self.builder, error, (f"{self.place()}, {text}.",))

    def place(self) -> str:
        return f"In {self.func_ir.func_id.func.label}, line {self.loc.line}"


class _Locating:
    """A calling convention that puts the line into Numba's own IndexError."""

    def __init__(self, lower: CheckedLower, convention: Any) -> None:
        self._lower, self._convention = lower, convention

    def __getattr__(self, name: str) -> Any:
        return getattr(self._convention, name)

    def return_user_exc(
        self, builder: Any, error: Any, exc_args: Any = None, *rest: Any, **more: Any
    ) -> None:
        if builder is self._lower.builder and exc_args == ("index is out of bounds",):
            exc_args = (f"{self._lower.place()}, an index is out of bounds.",)
        self._convention.return_user_exc(builder, error, exc_args, *rest, **more)
