"""NumPy-like tensors that record ONNX nodes, so that a graph can be written as ordinary array code.

Tensors are float32 or boolean. Counts and indices are float32 too, so that the whole state fits in one float32 vector.
Tensors do not know their shapes, which is why the stages pass sizes around.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

_TO_THE_END = 2**62


class GraphBuilder:
    """Collects the nodes and constants of an ONNX graph, and gives each a unique name."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []
        self._numbers = count()

    def _name(self, kind: str) -> str:
        return f"stream/{kind}_{next(self._numbers)}"

    def constant(self, values: Any, dtype: type = np.float32) -> "GraphTensor":
        """Add an array or a number as a constant."""
        self.constants.append(numpy_helper.from_array(np.asarray(values).astype(dtype), self._name("constant")))
        return GraphTensor(self, self.constants[-1].name)

    def integers(self, values: Any) -> "GraphTensor":
        """Add an int64 constant, such as a shape or a list of axes."""
        return self.constant(values, np.int64)

    def node_with_outputs(
        self, operator: str, inputs: Sequence[Any], n_outputs: int, **attributes: Any
    ) -> list["GraphTensor"]:
        """Add a node of the ONNX `operator` and return its outputs. An input that is no tensor becomes a constant."""
        names = [value.name if isinstance(value, GraphTensor) else self.constant(value).name for value in inputs]
        outputs = [self._name(operator) for _ in range(n_outputs)]
        self.nodes.append(helper.make_node(operator, names, outputs, outputs[0], **attributes))
        return [GraphTensor(self, name) for name in outputs]

    def node(self, operator: str, *inputs: Any, **attributes: Any) -> "GraphTensor":
        """Add a node that has one output, and return that output."""
        return self.node_with_outputs(operator, inputs, 1, **attributes)[0]

    def _branch(self, build: Callable[[], Sequence["GraphTensor"]], sizes: Sequence[int]) -> onnx.GraphProto:
        """Record the nodes that `build` adds as a subgraph, which may use the tensors of the graph around it."""
        outer = self.nodes, self.constants
        self.nodes, self.constants = [], []
        outputs = []
        for tensor, size in zip(build(), sizes, strict=True):
            outputs.append(helper.make_tensor_value_info(tensor.reshape(size).name, TensorProto.FLOAT, [size]))
        branch = helper.make_graph(self.nodes, self._name("branch"), [], outputs, self.constants)
        self.nodes, self.constants = outer
        return branch

    def if_else(
        self,
        condition: "GraphTensor",
        then: Callable[[], Sequence["GraphTensor"]],
        otherwise: Callable[[], Sequence["GraphTensor"]],
        sizes: Sequence[int],
    ) -> list["GraphTensor"]:
        """Add an `If` node, which computes only the branch that `condition` selects.

        `then` and `otherwise` build the branches. Both return float tensors, which are flattened to vectors of `sizes`.
        """
        branches = {"then_branch": self._branch(then, sizes), "else_branch": self._branch(otherwise, sizes)}
        return self.node_with_outputs("If", [condition.reshape(1)], len(sizes), **branches)


def _binary_operator(operator: str, is_reflected: bool = False) -> Callable[["GraphTensor", Any], "GraphTensor"]:
    def method(self: "GraphTensor", other: Any) -> "GraphTensor":
        return self.graph.node(operator, other, self) if is_reflected else self.graph.node(operator, self, other)

    return method


class GraphTensor:
    """A named value in a graph. Each operator or method adds nodes to the graph, and returns their result.

    Methods that work along an axis use the last axis by default, and reductions keep their axis with length 1.
    """

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators when an array is on the left

    def __init__(self, graph: GraphBuilder, name: str) -> None:
        self.graph = graph
        self.name = name

    __add__ = _binary_operator("Add")
    __radd__ = _binary_operator("Add", is_reflected=True)
    __sub__ = _binary_operator("Sub")
    __rsub__ = _binary_operator("Sub", is_reflected=True)
    __mul__ = _binary_operator("Mul")
    __rmul__ = _binary_operator("Mul", is_reflected=True)
    __truediv__ = _binary_operator("Div")
    __rtruediv__ = _binary_operator("Div", is_reflected=True)
    __matmul__ = _binary_operator("MatMul")
    __rmatmul__ = _binary_operator("MatMul", is_reflected=True)
    __gt__ = _binary_operator("Greater")
    __ge__ = _binary_operator("GreaterOrEqual")
    __lt__ = _binary_operator("Less")
    __le__ = _binary_operator("LessOrEqual")
    __and__ = _binary_operator("And")
    __or__ = _binary_operator("Or")
    equals = _binary_operator("Equal")
    at_least = _binary_operator("Max")
    at_most = _binary_operator("Min")

    def apply(self, operator: str, *others: Any, **attributes: Any) -> "GraphTensor":
        """Apply any ONNX `operator` to this tensor and `others`."""
        return self.graph.node(operator, self, *others, **attributes)

    def __invert__(self) -> "GraphTensor":
        return self.apply("Not")

    def __abs__(self) -> "GraphTensor":
        return self.apply("Abs")

    def as_float(self) -> "GraphTensor":
        return self.apply("Cast", to=TensorProto.FLOAT)

    def reshape(self, *shape: int) -> "GraphTensor":
        return self.apply("Reshape", self.graph.integers(shape))

    def transposed(self) -> "GraphTensor":
        """Transpose a matrix."""
        return self.apply("Transpose", perm=[1, 0])

    def slice(self, first: int, stop: int = _TO_THE_END, axis: int = -1) -> "GraphTensor":
        """Return the elements `[first:stop]` along `axis`."""
        return self.apply("Slice", *map(self.graph.integers, ([first], [stop], [axis])))

    def shift(self, by: int) -> "GraphTensor":
        """Shift the rows of a matrix `by` columns to the right, or to the left if negative, and fill with zeros."""
        padded = self.apply("Pad", self.graph.integers([0, max(by, 0), 0, max(-by, 0)]))
        return padded.slice(0, -by) if by > 0 else padded.slice(-by)

    def sum(self, axis: int = -1) -> "GraphTensor":
        return self.apply("ReduceSum", self.graph.integers([axis]))

    def mean(self, axis: int = -1) -> "GraphTensor":
        return self.apply("ReduceMean", self.graph.integers([axis]))

    def max(self, axis: int = -1) -> "GraphTensor":
        return self.apply("ReduceMax", self.graph.integers([axis]))

    def min(self, axis: int = -1) -> "GraphTensor":
        return self.apply("ReduceMin", self.graph.integers([axis]))

    def any(self, axis: int = -1) -> "GraphTensor":
        return self.as_float().max(axis) > 0

    def all(self, axis: int = -1) -> "GraphTensor":
        return self.as_float().min(axis) > 0

    def cumsum(self, axis: int = -1) -> "GraphTensor":
        return self.apply("CumSum", self.graph.integers(axis))

    def take_along_axis(self, indices: "GraphTensor") -> "GraphTensor":
        """Pick different `indices` from each row, like `np.take_along_axis` on the last axis."""
        return self.apply("GatherElements", indices.apply("Cast", to=TensorProto.INT64), axis=-1)

    def take(self, indices: "GraphTensor") -> "GraphTensor":
        """Pick the same `indices`, a vector, from every row."""
        return self.apply("Gather", indices.apply("Cast", to=TensorProto.INT64), axis=-1)

    def smallest(self, k: int) -> "GraphTensor":
        """Return the `k` smallest values of each row, in ascending order."""
        return self.graph.node_with_outputs("TopK", [self, self.graph.integers([k])], 2, axis=-1, largest=0)[0]


def where(condition: GraphTensor, then: Any, otherwise: Any) -> GraphTensor:
    """Choose elementwise between two float tensors or constants, like `np.where`."""
    return condition.apply("Where", then, otherwise)


def concatenate(parts: Sequence[GraphTensor], axis: int = -1) -> GraphTensor:
    """Join tensors along `axis`, like `np.concatenate`."""
    return parts[0].apply("Concat", *parts[1:], axis=axis)


def running_max(values: GraphTensor, reach: int) -> GraphTensor:
    """Return, for each element of a non-negative matrix, the maximum of it and at least `reach` elements before it.

    A negative `reach` looks at the elements after it. The span doubles in each step, so few nodes are needed.
    """
    by = 1
    while by <= abs(reach):
        values = values.at_least(values.shift(by if reach > 0 else -by))
        by *= 2
    return values


class StateVector:
    """Divides the float32 vector that is carried from call to call into named parts. It is all zeros at the start.

    The parts are laid out in the order in which they are first read.
    """

    def __init__(self, vector: GraphTensor) -> None:
        self.vector = vector
        self.size = 0
        self._next: dict[str, GraphTensor] = {}

    def read(self, name: str, *shape: int) -> GraphTensor:
        """Allocate the part `name`, and return the value that the previous call left in it.

        The part keeps its value unless it is written.
        """
        first = self.size
        self.size += int(np.prod(shape))
        self._next[name] = self.vector.slice(first, self.size).reshape(*shape)
        return self._next[name]

    def write(self, name: str, value: GraphTensor) -> None:
        """Set the value that the part `name`, which has been read, will have in the next call."""
        assert name in self._next
        self._next[name] = value

    def extend(self, name: str, newest: GraphTensor, n_rows: int, length: int) -> GraphTensor:
        """Append `newest`, `[n_rows, n]`, to a history of `length` columns, and return `[n_rows, length + n]`.

        The last `length` columns are kept for the next call.
        """
        history = concatenate([self.read(name, n_rows, length), newest])
        self.write(name, history.slice(-length))
        return history

    def next_vector(self) -> GraphTensor:
        """Return the vector that the next call takes as its state."""
        return concatenate([part.reshape(-1) for part in self._next.values()])
