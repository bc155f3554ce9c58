"""A lasso, written with `abs`, whose weight is tuned by gradient descent on held-out data.

The derivative of the solution holds its kinks: a coefficient that is zero stays zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnlp


def cost(coefficients, args):
    (design, response), weight = args
    return jnp.mean((design @ coefficients - response) ** 2) + weight * jnp.abs(coefficients).sum()


def main(features=30, samples=40, steps=25):
    random = np.random.default_rng(0)
    truth = np.pad([2.0, -1.5, 1.0], (0, features - 3))
    designs = random.normal(size=(2, samples, features))
    responses = designs @ truth + 0.5 * random.normal(size=(2, samples))
    training, held_out = zip(designs, responses, strict=True)
    problem = jaxnlp.Problem(cost)

    def error(log_weight):
        fit = jaxnlp.solve(problem, jnp.zeros(features), (training, jnp.exp(log_weight)))
        return cost(fit.x, (held_out, 0)), fit

    optimiser, log_weight, errors = optax.adam(0.2), jnp.log(0.01), []
    state = optimiser.init(log_weight)
    for _ in range(steps):
        (value, fit), slope = jax.value_and_grad(error, has_aux=True)(log_weight)
        update, state = optimiser.update(slope, state)
        log_weight += update
        errors.append(float(value))
    print(f"The held-out error fell from {errors[0]:.3f} to {errors[-1]:.3f}")
    print(f"The weight is {jnp.exp(log_weight):.3f}, and keeps", np.flatnonzero(abs(fit.x) > 1e-4))
    return truth, fit, errors


if __name__ == "__main__":
    main()
