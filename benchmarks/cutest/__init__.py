"""The CUTEst benchmark: small problems from the `sif2jax` package, judged independently."""
