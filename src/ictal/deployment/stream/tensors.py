"""Writing an ONNX graph as one writes NumPy. A tensor holds float32 or truth values; places count as floats too."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

_FAR = 2**62


class Graph:
    """The nodes and constants so far. A branch is a graph of its own, and may use the tensors of the one around it."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []
        self._numbers = count()

    def _name(self, kind: str) -> str:
        return f"stream/{kind}_{next(self._numbers)}"

    def constant(self, values: Any, dtype: type = np.float32) -> "Tensor":
        self.constants.append(numpy_helper.from_array(np.asarray(values).astype(dtype), self._name("constant")))
        return Tensor(self, self.constants[-1].name)

    def integers(self, values: Any) -> "Tensor":
        return self.constant(values, np.int64)

    def several(self, operator: str, inputs: Sequence[Any], n_outputs: int, **attributes: Any) -> list["Tensor"]:
        """Add a node. An input that is no tensor becomes a float32 constant."""
        names = [own.name if isinstance(own, Tensor) else self.constant(own).name for own in inputs]
        outputs = [self._name(operator) for _ in range(n_outputs)]
        self.nodes.append(helper.make_node(operator, names, outputs, outputs[0], **attributes))
        return [Tensor(self, name) for name in outputs]

    def node(self, operator: str, *inputs: Any, **attributes: Any) -> "Tensor":
        return self.several(operator, inputs, 1, **attributes)[0]

    def _branch(self, build: Callable[[], Sequence["Tensor"]], sizes: Sequence[int]) -> onnx.GraphProto:
        around = self.nodes, self.constants
        self.nodes, self.constants = [], []
        outputs = []
        for tensor, size in zip(build(), sizes, strict=True):
            outputs.append(helper.make_tensor_value_info(tensor.reshape(size).name, TensorProto.FLOAT, [size]))
        branch = helper.make_graph(self.nodes, self._name("branch"), [], outputs, self.constants)
        self.nodes, self.constants = around
        return branch

    def either(
        self,
        condition: "Tensor",
        then: Callable[[], Sequence["Tensor"]],
        otherwise: Callable[[], Sequence["Tensor"]],
        sizes: Sequence[int],
    ) -> list["Tensor"]:
        """Only one of the two is computed. Both give float vectors of these `sizes`."""
        branches = {"then_branch": self._branch(then, sizes), "else_branch": self._branch(otherwise, sizes)}
        return self.several("If", [condition.reshape(1)], len(sizes), **branches)


def _binary(operator: str, is_reflected: bool = False) -> Callable[["Tensor", Any], "Tensor"]:
    def method(self: "Tensor", other: Any) -> "Tensor":
        return self.graph.node(operator, other, self) if is_reflected else self.graph.node(operator, self, other)

    return method


class Tensor:
    """A value in a graph. What works along an axis takes the last unless told, and keeps it."""

    __array_ufunc__ = None  # so that an array on the left leaves the work to us

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph = graph
        self.name = name

    __add__ = _binary("Add")
    __radd__ = _binary("Add", is_reflected=True)
    __sub__ = _binary("Sub")
    __rsub__ = _binary("Sub", is_reflected=True)
    __mul__ = _binary("Mul")
    __rmul__ = _binary("Mul", is_reflected=True)
    __truediv__ = _binary("Div")
    __rtruediv__ = _binary("Div", is_reflected=True)
    __matmul__ = _binary("MatMul")
    __rmatmul__ = _binary("MatMul", is_reflected=True)
    __gt__ = _binary("Greater")
    __ge__ = _binary("GreaterOrEqual")
    __lt__ = _binary("Less")
    __le__ = _binary("LessOrEqual")
    __and__ = _binary("And")
    __or__ = _binary("Or")
    equals = _binary("Equal")
    at_least = _binary("Max")
    at_most = _binary("Min")

    def apply(self, operator: str, *others: Any, **attributes: Any) -> "Tensor":
        return self.graph.node(operator, self, *others, **attributes)

    def __invert__(self) -> "Tensor":
        return self.apply("Not")

    def __abs__(self) -> "Tensor":
        return self.apply("Abs")

    def as_float(self) -> "Tensor":
        return self.apply("Cast", to=TensorProto.FLOAT)

    def reshape(self, *shape: int) -> "Tensor":
        return self.apply("Reshape", self.graph.integers(shape))

    def transposed(self) -> "Tensor":
        """Of a matrix."""
        return self.apply("Transpose", perm=[1, 0])

    def part(self, first: int, stop: int | None = None, axis: int = -1) -> "Tensor":
        """As `[first:stop]`."""
        return self.apply("Slice", *map(self.graph.integers, ([first], [_FAR if stop is None else stop], [axis])))

    def later(self, by: int) -> "Tensor":
        """Of a matrix: each row moved `by` places to the right, or if that is negative the left. Zeros come in."""
        padded = self.apply("Pad", self.graph.integers([0, max(by, 0), 0, max(-by, 0)]))
        return padded.part(0, -by) if by > 0 else padded.part(-by)

    def sum(self, axis: int = -1) -> "Tensor":
        return self.apply("ReduceSum", self.graph.integers([axis]))

    def mean(self, axis: int = -1) -> "Tensor":
        return self.apply("ReduceMean", self.graph.integers([axis]))

    def max(self, axis: int = -1) -> "Tensor":
        return self.apply("ReduceMax", self.graph.integers([axis]))

    def min(self, axis: int = -1) -> "Tensor":
        return self.apply("ReduceMin", self.graph.integers([axis]))

    def any(self, axis: int = -1) -> "Tensor":
        return self.as_float().max(axis) > 0

    def all(self, axis: int = -1) -> "Tensor":
        return self.as_float().min(axis) > 0

    def cumsum(self, axis: int = -1) -> "Tensor":
        return self.apply("CumSum", self.graph.integers(axis))

    def at(self, places: "Tensor") -> "Tensor":
        """As `np.take_along_axis`."""
        return self.apply("GatherElements", places.apply("Cast", to=TensorProto.INT64), axis=-1)

    def take(self, places: "Tensor") -> "Tensor":
        """The same `places`, a vector, of every row."""
        return self.apply("Gather", places.apply("Cast", to=TensorProto.INT64), axis=-1)

    def smallest(self, how_many: int) -> "Tensor":
        """Of each row, in rising order."""
        return self.graph.several("TopK", [self, self.graph.integers([how_many])], 2, axis=-1, largest=0)[0]


def where(condition: Tensor, then: Any, otherwise: Any) -> Tensor:
    """Of floats."""
    return condition.apply("Where", then, otherwise)


def joined(parts: Sequence[Tensor], axis: int = -1) -> Tensor:
    return parts[0].apply("Concat", *parts[1:], axis=axis)


def running_max(values: Tensor, reach: int) -> Tensor:
    """Of a matrix of values from 0 up: the largest of each and at least the `reach` before it, or after if negative."""
    by = 1
    while by <= abs(reach):
        values = values.at_least(values.later(by if reach > 0 else -by))
        by *= 2
    return values


class State:
    """Named parts of one float32 vector, which is all zeros at the start."""

    def __init__(self, vector: Tensor) -> None:
        self.vector = vector
        self.size = 0
        self._next: dict[str, Tensor] = {}

    def read(self, name: str, *shape: int) -> Tensor:
        """A new part, as the last call left it. It stays so unless it is written."""
        first = self.size
        self.size += int(np.prod(shape))
        self._next[name] = self.vector.part(first, self.size).reshape(*shape)
        return self._next[name]

    def write(self, name: str, value: Tensor) -> None:
        assert name in self._next
        self._next[name] = value

    def next_vector(self) -> Tensor:
        return joined([part.reshape(-1) for part in self._next.values()])
