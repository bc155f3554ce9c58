"""Seeing which stages XLA compiles."""

from contextlib import contextmanager

from tests.support.compilations import counting_compilations


@contextmanager
def compiled_names():
    """Yields a list that holds, after the block, the name of each program compiled in it."""
    names = []
    with counting_compilations() as compiled:
        yield names
    names += [each["fun_name"].removeprefix("jit(").removesuffix(")") for each in compiled]
