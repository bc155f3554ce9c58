"""What we know of JAX's primitives, in one form for all releases.

A rule is applied only to an equation whose parameters are all listed here. Any other equation,
and any on which its rule fails, takes the slower path that needs no such knowledge.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn

# What a rule raises when a parameter has gone, or holds something new.
MISREAD = (AttributeError, LookupError, NotImplementedError, TypeError, ValueError)

# The primitives that only call a function, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}

# A primitive that is not listed has no parameters but those in `_INCIDENTAL`.
_LISTED = {
    "argmax argmin": "axes index_dtype",
    "bcoo_dot_general bcsr_dot_general": "dimension_numbers lhs_spinfo preferred_element_type",
    "broadcast_in_dim": "broadcast_dimensions shape",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "conj": "input_dtype",
    "conv_general_dilated": "batch_group_count dimension_numbers feature_group_count lhs_dilation "
    "padding precision preferred_element_type rhs_dilation window_strides",
    "convert_element_type": "new_dtype weak_type",
    "cummax cummin cumprod cumsum": "axis reverse",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_linear_solve": "const_lengths jaxprs",
    "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "device_put": "copy_semantics devices srcs",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "eval_jaxpr closed_call": "call_jaxpr",
    "fft": "fft_lengths fft_type",
    "gather": "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "jaxnlp_mapped": "grid work",
    "jit": "compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr "
    "keep_unused out_layouts out_shardings",
    "mul": "out_dtype",
    "pad": "padding_config",
    "polynomial": "unroll",
    "pvary reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum reduce_xor": "axes",
    "remat2": "differentiated jaxpr policy prevent_cse",
    "reshape": "dimensions new_sizes",
    "reshard": "concrete_mesh dst_sharding",
    "rev squeeze": "dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length num_carry num_consts reverse unroll",
    "scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub": "dimension_numbers "
    "indices_are_sorted mode unique_indices update_consts update_jaxpr",
    "sharding_constraint": "context_mesh layout unconstrained_dims",
    "slice": "limit_indices start_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "axis sizes",
    "stack unstack": "axis",
    "tile": "reps",
    "top_k": "axis is_stable k",
    "transpose": "permutation",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_PARAMETERS = {name: set(keys.split()) for names, keys in _LISTED.items() for name in names.split()}
_INCIDENTAL = {"accuracy", "name", "out_sharding", "sharding"}


def parameters(equation: JaxprEqn) -> dict[str, Any] | None:
    """The parameters as the rules name them, or None if there is one that we do not know."""
    name, params = equation.primitive.name, equation.params
    if name == "scan" and "ft_in" in params:
        params = dict(params)
        try:
            consts, carry, _ = params.pop("ft_in").unpack()
            del params["ft_out"]
        except MISREAD:
            return None
        params |= {"num_consts": len(consts), "num_carry": len(carry)}
    return params if params.keys() - _INCIDENTAL <= _PARAMETERS.get(name, set()) else None


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive, whatever it is, to other operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
