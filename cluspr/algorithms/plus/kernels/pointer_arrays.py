"""A lean stand-in for NumPy arrays inside kernels: a pointer, a length and a width.

Numba passes an array as seven or more words and spends dozens of instructions on each index. With a
dozen arrays in every call, that was most of the compile time. Rows take whole indexes from zero up, and `len`.
"""

import operator
from typing import Any, TypeVar

from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


def lean(arrays: Arrays) -> Arrays:
    """The same named tuple, with rows for its arrays. With NUMBA_BOUNDSCHECK=1 they stay arrays, and are checked."""
    return arrays


# Not inlined by Numba, whose clean-up after inlining takes stores into rows for dead code.
@overload(lean, strict=False, jit_options={"_nrt": False})  # type: ignore[typeddict-unknown-key]
def _compiled_lean(arrays: Any) -> Any:
    return (lambda arrays: arrays) if config.BOUNDSCHECK else (lambda arrays: _convert(arrays))  # type: ignore[attr-defined,call-arg]


class _Rows(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Rows({dtype})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any]]:
        return "Rows", (self.dtype,)


@register_model(_Rows)
class _RowsModel(models.StructModel):
    def __init__(self, manager: Any, rows: _Rows) -> None:
        super().__init__(manager, rows, [("data", types.CPointer(rows.dtype)), ("size", types.intp)])


@intrinsic
def _convert(_typing: Any, arrays: Any) -> Any:
    result = types.NamedTuple([_Rows(array.dtype) for array in arrays], arrays.instance_class)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        converted = []
        for array, rows, value in zip(arrays, result, cgutils.unpack_tuple(builder, values[0]), strict=True):
            source, target = context.make_array(array)(context, builder, value), context.make_helper(builder, rows)
            target.data, target.size = source.data, builder.extract_value(source.shape, array.ndim - 1)
            converted.append(target._getvalue())
        return context.make_tuple(builder, result, converted)

    return (result(arrays), generate) if all(array.layout == "C" for array in arrays) else None


@type_callable(len)
def _type_len(_typing: Any) -> Any:
    return lambda rows: types.intp if isinstance(rows, _Rows) else None


@type_callable(operator.getitem)
def _type_get(_typing: Any) -> Any:
    return lambda rows, index: rows.dtype if isinstance(rows, _Rows) else None


@type_callable(operator.setitem)
def _type_set(_typing: Any) -> Any:
    return lambda rows, index, value: types.none if isinstance(rows, _Rows) else None


def _address(builder: Any, rows: Any, index: Any) -> Any:
    if index.type != cgutils.intp_t:
        row, column = cgutils.unpack_tuple(builder, index, 2)
        index = builder.add(builder.mul(row, builder.extract_value(rows, 1)), column)
    return builder.gep(builder.extract_value(rows, 0), [index])


@lower_builtin(len, _Rows)
def _len(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], 1)


@lower_builtin(operator.getitem, _Rows, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.unpack_value(builder, signature.return_type, _address(builder, *values))


@lower_builtin(operator.setitem, _Rows, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    dtype = signature.args[0].dtype
    value = context.cast(builder, values[2], signature.args[2], dtype)
    context.pack_value(builder, dtype, value, _address(builder, *values[:2]))
    return context.get_dummy_value()
