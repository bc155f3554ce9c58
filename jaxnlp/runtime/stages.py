"""Stages: the compiled programs that a plain call runs, one after another, from the host.

A model stage takes a `Program` first, and may call the user's functions. It lasts as long as that
program does. A method stage sees only arrays and an outline of the problem, so that it serves every
model of the same shapes and patterns, and is found by its name without being traced.
"""

import contextlib
import functools
import hashlib
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnlp._jax import executables, fusion
from jaxnlp._jax.options import Options, compiler_options, quicker_options
from jaxnlp._jax.sharding import placement
from jaxnlp._jax.tracing import is_staging, is_traced, untransformed
from jaxnlp.core.program import Program
from jaxnlp.core.trees import Skeleton
from jaxnlp.runtime import disk
from jaxnlp.runtime.compiling import FEW_DATA, is_small, solver_settings
from jaxnlp.runtime.naming import SOURCE, name_of
from jaxnlp.runtime.table import Kind, Table

# Numbers in a stage's inputs. With no more, calling it takes longer than its arithmetic.
TINY = 1000
LONG = 2000  # operations: so many take seconds to optimise


class Executable(NamedTuple):
    """A compiled stage, from the numbers of its inputs to the leaves of its result."""

    call: Callable[..., Any]
    treedef: Any
    compile_seconds: float


class _Compiling(threading.local):
    seconds = 0.0


_compiling = _Compiling()
_methods: Table[Any] = Table(256)


def clock() -> float:
    """Wall seconds, less those in which this thread was preparing stages."""
    return time.monotonic() - _compiling.seconds


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    began = clock()
    try:
        yield
    finally:
        _compiling.seconds += clock() - began


class Stage:
    """A function of pytrees, whose numbers are traced and whose other leaves key its program.

    Under `jit` it is simply called, and under another transformation it is a jitted function.
    """

    def __init__(self, function: Callable[..., Any], consumes: bool = False) -> None:
        self.function, self._consumes = function, consumes
        functools.update_wrapper(self, function)

    def __call__(self, *inputs: Any) -> Any:
        if is_staging():
            return self.function(*inputs)
        if any(map(is_traced, jax.tree.leaves(inputs))):
            jitted, numbers = self._found(inputs, transformed=True)
            return jitted(*numbers)
        with untransformed():
            executable, numbers = self.executable(*inputs)
            return executable.treedef.unflatten(executable.call(*numbers))

    def executable(self, *inputs: Any) -> tuple[Executable, list[Any]]:
        """The program for such inputs, and their numbers."""
        return self._found(inputs, transformed=False)

    def _found(self, inputs: tuple[Any, ...], transformed: bool) -> tuple[Any, list[Any]]:
        program = inputs[0] if inputs and isinstance(inputs[0], Program) else None
        own = inputs if program is None else inputs[1:]
        kind, numbers = Kind.of(own, self, transformed, placement())
        # The stage's own static leaves are held, so that their ids stay theirs.
        known = _methods.get(kind) if program is None else program.stages.get(kind[:2])
        if known is not None:
            return known[0], numbers
        with off_the_clock():
            skeleton = Skeleton.split(inputs)[0]
            if program is not None:
                found = self._of_model(program, skeleton, numbers, transformed)
            else:
                found = self._of_method(skeleton, numbers, transformed)
        if not transformed:
            executables.check_memory(found.call)
        if program is None:
            _methods.add(kind, (found, kind.owners))
        else:
            program.stages[kind[:2]] = found, kind.owners
        return found, numbers

    def _flat(self, skeleton: Skeleton) -> Callable[..., Any]:
        def flat(*numbers: Any) -> Any:
            with solver_settings():
                return self.function(*skeleton.fill(list(numbers)))

        flat.__name__ = flat.__qualname__ = self.function.__name__.strip("_")
        return flat

    def _of_model(
        self, program: Program, skeleton: Skeleton, numbers: list[Any], transformed: bool
    ) -> Any:
        if transformed:
            return jax.jit(self._flat(skeleton))
        began = time.monotonic()
        last = len(jax.tree.leaves(skeleton.fill(numbers)[-1])) if self._consumes else 0
        lowered, treedef = _lower(self._flat(skeleton), numbers, last)
        options = _options(program, numbers, lowered)
        key = _key(executables.content_of(lowered), options) if disk.folder() else None
        if (loaded := _load(key, len(numbers))) is not None:
            return loaded._replace(treedef=treedef)
        compiled = Executable(lowered.compile(dict(options)), treedef, time.monotonic() - began)
        # The result's structure may hold the user's classes.
        _save(key, compiled._replace(treedef=jax.tree.structure([0] * treedef.num_leaves)))
        return compiled

    def _of_method(self, skeleton: Skeleton, numbers: list[Any], transformed: bool) -> Any:
        types = [(a.shape, str(a.dtype), a.weak_type) for a in map(_shape_of, numbers)]
        name = name_of((self.function, skeleton, types))
        named = Kind((name, transformed, placement()), (), ())
        if name is not None and (found := _methods.get(named)) is not None:
            return found
        if transformed:
            return _methods.add(named, jax.jit(self._flat(skeleton)))
        size = sum(map(np.size, numbers))
        options = quicker_options(0) if size <= TINY else compiler_options(False)
        key = _key(name, options)
        if (found := _load(key, len(numbers))) is None:
            began = time.monotonic()
            lowered, treedef = _lower(self._flat(skeleton), numbers)
            found = Executable(lowered.compile(dict(options)), treedef, time.monotonic() - began)
            _save(key, found)
        return _methods.add(named, found)


def staged(function: Callable[..., Any]) -> Stage:
    """Make a stage of a module's function. It takes positional arguments, and returns arrays."""
    return Stage(function)


def consuming(function: Callable[..., Any]) -> Stage:
    """A model stage that writes its result over its last input, which is then gone."""
    return Stage(function, consumes=True)


class Repeated:
    """A stage whose first inputs are fixed, and whose others keep their types: a loop's body."""

    def __init__(self, stage: Stage, *fixed: Any) -> None:
        self._stage, self._fixed = stage, fixed
        self._executable: Executable | None = None
        self._numbers: list[Any] = []

    @property
    def compile_seconds(self) -> float:
        return 0.0 if self._executable is None else self._executable.compile_seconds

    def __call__(self, *arrays: Any) -> Any:
        leaves = jax.tree.leaves(arrays)
        if self._executable is None:
            self._executable, numbers = self._stage.executable(*self._fixed, *arrays)
            fixed = numbers[: len(numbers) - len(leaves)]
            self._numbers = [a if isinstance(a, jax.Array) else jax.device_put(a) for a in fixed]
        return self._executable.treedef.unflatten(self._executable.call(*self._numbers, *leaves))


def while_loop(
    going: Callable[[Any], Any], body: Callable[[Any], Any], state: Any, real: np.dtype
) -> Any:
    """A loop whose body calls stages: on the host if it can be, and otherwise in the program."""
    while not (is_staging() or any(map(is_traced, jax.tree.leaves(state)))):
        if not np.asarray(going(state)):
            return state
        state = body(state)
    return fusion.while_loop(going, body, state, real)


def _options(program: Program, numbers: list[Any], lowered: Any) -> Options:
    """A model stage with no loop is optimised less if its arrays are small."""
    size, text = sum(map(np.size, numbers)), lowered.as_text()
    if "stablehlo.while" not in text:
        if max(program.footprint, size) <= TINY:
            return quicker_options(0)
        if size <= FEW_DATA and text.count("\n") > LONG:
            return quicker_options(1)
    return compiler_options(is_small(program.variables.size, numbers))


def _shape_of(number: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(number)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _lower(function: Callable[..., Any], numbers: list[Any], donated: int = 0) -> tuple[Any, Any]:
    """The program that returns the leaves of the function's result; and their structure."""
    structure = []

    def leaves_of(*numbers: Any) -> tuple[Any, ...]:
        leaves, treedef = jax.tree.flatten(function(*numbers))
        structure.append(treedef)
        return tuple(leaves)

    leaves_of.__name__ = leaves_of.__qualname__ = function.__name__
    jitted = jax.jit(leaves_of, donate_argnums=range(len(numbers) - donated, len(numbers)))
    return jitted.lower(*map(_shape_of, numbers)), structure[0]


def _key(name: bytes | None, options: Options) -> bytes | None:
    if name is None or SOURCE is None:
        return None
    parts = (name, SOURCE, repr(options).encode(), executables.environment())
    return hashlib.sha256(b"".join(parts)).digest()


def _load(key: bytes | None, inputs: int) -> Executable | None:
    if key is None or (content := disk.read(key)) is None:
        return None
    try:
        program, treedef, seconds = pickle.loads(content)
        return Executable(
            executables.from_bytes(program, inputs, treedef.num_leaves), treedef, seconds
        )
    except Exception:  # Whatever this backend cannot load is compiled again.
        return None


def _save(key: bytes | None, executable: Executable) -> None:
    if key is not None and disk.folder() is not None:
        with contextlib.suppress(Exception):  # Not every program, or backend, can be saved.
            disk.write(key, pickle.dumps((executables.to_bytes(executable.call), *executable[1:])))
