"""Where in the user's code a traced operation comes from."""

import itertools
import os
import sysconfig
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import JaxprEqn

_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_OURS = f"{Path(__file__).parents[1]}{os.sep}"
_PYTHON, _INSTALLED = sysconfig.get_path("stdlib"), sysconfig.get_path("purelib")


def user_line(equation: JaxprEqn) -> str | None:
    """The innermost "file:line" of the user's own; or failing that, of a library that they use."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    # What lies beyond our own frames is the call of jaxnlp, and not the model.
    inside = list(itertools.takewhile(lambda frame: not frame.file_name.startswith(_OURS), frames))
    own = [frame for frame in inside if not frame.file_name.startswith((_JAX, _PYTHON, _INSTALLED))]
    own = own or [
        frame
        for frame in inside
        if frame.file_name.startswith(_INSTALLED) and not frame.file_name.startswith(_JAX)
    ]
    return f"{own[0].file_name}:{own[0].line_num}" if own else None


def is_jax_function(traced: Any) -> bool:
    """Whether a jaxpr, open or closed, is the trace of one of JAX's own functions."""
    return _JAX in (getattr(traced, "jaxpr", traced).debug_info.func_src_info or "")
