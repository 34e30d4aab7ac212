"""Tracing one function of a model, with its noise, into graphs that can be called and differentiated."""

import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any

import attrs
import casadi as ca
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context
from probe_estimation.core.model import Parameters, is_numeric
from probe_estimation.core.rows import Rows
from probe_estimation.engines.graph import CASADI_LOCK, Node, column, instructions
from probe_estimation.engines.source import Source
from probe_estimation.engines.tracing.constructors import adapted
from probe_estimation.engines.tracing.recorder import Recorder, assemble, flatten, fresh, reader
from probe_estimation.engines.tracing.symbol import refuse
from probe_estimation.engines.tracing.waves import about_a_center

# Larger arrays are tables or fixed matrices, and compile better as constants.
MAX_ARGUMENT_ARRAY = 16


class _ModelRecorder(Recorder):
    """Keeps what tables return as free symbols, so that differentiation treats them as constants."""

    in_model = True

    def __init__(self) -> None:
        super().__init__()
        self.reads: list[tuple[Rows, Node, list[Node]]] = []

    def read_one(self, rows: Rows, index: Node) -> list[Node]:
        self.reads.append((rows, index, fresh(rows.values.shape[1])))
        return self.reads[-1][2]

    def iterate(self, *_: Any) -> Any:
        refuse("it uses iterate, which is for stages; write a fixed number of passes with for")

    def resolved(self, expression: ca.SX) -> ca.SX:
        """Put the reads in place of their symbols."""
        for rows, index, symbols in reversed(self.reads):
            expression = ca.substitute(expression, column(symbols), reader(rows)(column([index])))
        return expression


class Trace:
    """The graphs of one equation. Each takes one vector: x, u, dt, t, then the `constants`.

    Parameters and noise levels are among the constants, so models that differ only in those have
    the same `key`, and share their compiled code.
    """

    def __init__(self, source: Source, *, free_parameters: bool, adapt: bool) -> None:
        self.states, self.results = len(source.states), len(source.results)
        self._recorder = _ModelRecorder()
        self._symbols: list[Node] = []
        self._constants: list[float] = []
        self._mapped: dict[tuple[ca.Function, int], Any] = {}  # by graph and number of points
        prepare: Callable[[Any], Any] = adapted if adapt else lambda function: function
        with self._recorder.recording():
            x, u = self._argument((self.states,)), self._argument((source.inputs,))
            context = Context(u, self._argument(()), self._argument(()))
            parameters = {name: self._freed(value) if free_parameters else value for name, value in source.p.items()}
            noise = prepare(source.noise) if callable(source.noise) else self._freed_factor(source.noise)
            symbolic = attrs.evolve(source, function=prepare(source.function), noise=noise, p=Parameters(parameters))
            self._vector = column(self._symbols)
            self._derivatives = [column(flatten(symbolic.value(x, context)))]
            self._graphs = {0: self._function(self._derivatives[0])}
            self._noise = symbolic.noise_factor(x, context)
            noise_form = (
                list(instructions(self.noise)) if callable(source.noise) else np.flatnonzero(source.noise).tolist()
            )
            listing = [list(instructions(self._graphs[0])), noise_form]
        self.constants = np.array(self._constants, dtype=float)
        self.key = hashlib.sha256(repr((self.states, source.inputs, len(self._symbols), listing)).encode()).hexdigest()

    @property
    def tables(self) -> dict[str, Rows]:
        """The tables that the graphs read, by the name of their reader."""
        return self._recorder.tables

    def _argument(self, shape: tuple[int, ...]) -> Any:
        symbols = fresh(math.prod(shape))
        self._symbols += symbols
        return assemble(symbols, shape)

    def _freed(self, value: Any) -> Any:
        if not is_numeric(value) or np.size(value) > MAX_ARGUMENT_ARRAY:
            return value
        self._constants += np.ravel(value).tolist()
        return self._argument(np.shape(value))

    def _freed_factor(self, factor: Array) -> Array:
        symbolic = self._recorder.array(factor.astype(object))
        self._constants += factor[factor != 0].tolist()
        symbolic[factor != 0] = self._argument((int(np.count_nonzero(factor)),))
        return symbolic

    def _function(self, expression: ca.SX) -> ca.Function:
        return ca.Function("model", [self._vector], [ca.densify(self._recorder.resolved(expression))])

    def derivative(self, order: int) -> ca.Function:
        """Return the graph of a derivative by the state, flat in C order. Order 0 is the function."""
        with CASADI_LOCK:
            while len(self._derivatives) <= order:
                jacobian = ca.jacobian(self._derivatives[-1], self._vector[: self.states])
                self._derivatives.append(ca.vec(jacobian.T))
            if order not in self._graphs:
                self._graphs[order] = self._function(self._derivatives[order])
            return self._graphs[order]

    @functools.cached_property
    def noise(self) -> ca.Function:
        """The graph of the noise's factor, flat in C order."""
        return self._function(column(flatten(self._noise)))

    @functools.cached_property
    def centered(self) -> ca.Function | None:
        """The function in the form that shares sines among points, if it has one."""
        return about_a_center(self._graphs[0], self.states)

    def evaluate(self, graph: ca.Function, points: Array, context: Context) -> Array:
        """Run one of the graphs on each row of `points`, giving a row for each."""
        arguments = np.empty((len(points), len(self._symbols)))
        arguments[:, : self.states] = points
        arguments[:, self.states :] = np.concatenate([context.u, [context.dt, context.t], self.constants])
        with CASADI_LOCK:
            if (graph, len(points)) not in self._mapped:
                self._mapped[graph, len(points)] = graph.map(len(points)).buffer()
            results, (buffer, run) = np.empty((len(points), graph.nnz_out())), self._mapped[graph, len(points)]
            buffer.set_arg(0, arguments.data)
            buffer.set_res(0, results.data)
            run()
        return results
