"""Learn a constraint through the solver, with Optax.

Someone answers each wish with the nearest point of an ellipse that we cannot see. From noisy
answers we recover the ellipse, by gradient descent through a batch of solves.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxnlp

# The ellipse is |shape (x - centre)| <= 1.
TRUTH = {"centre": np.array([0.5, -0.3]), "shape": np.array([[0.7, -0.4], [-0.4, 1.1]])}
GUESS = {"centre": np.zeros(2), "shape": 2 * np.eye(2)}

problem = jaxnlp.Problem(
    lambda x, args: jnp.sum((x - args["wish"]) ** 2),
    ineq=lambda x, args: 1 - jnp.sum((args["shape"] @ (x - args["centre"])) ** 2),
)


def loss(ellipse, wishes, observed):
    args, axes = {"wish": wishes, **ellipse}, {"wish": 0, "centre": None, "shape": None}
    answers = jaxnlp.solve_batch(problem, jnp.zeros(2), args, in_axes=(None, axes))
    # A failed solve has zero derivative, so that masking it out is safe.
    return jnp.mean(jnp.sum((answers.x - observed) ** 2, axis=1), where=answers.success)


def rim(ellipse, angles):
    """Points on the ellipse, and the outward normals there."""
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return ellipse["centre"] + circle @ np.linalg.inv(ellipse["shape"]).T, circle @ ellipse["shape"]


def main(count=128, steps=200):
    random = np.random.default_rng(0)
    nearest, normals = rim(TRUTH, random.uniform(0, 2 * np.pi, count))
    wishes = nearest + random.uniform(0.2, 1.5, (count, 1)) * normals
    observed = nearest + random.normal(0, 0.02, (count, 2))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def update(carry, _):
        ellipse, state = carry
        value, gradient = jax.value_and_grad(loss)(ellipse, wishes, observed)
        change, state = optimizer.update(gradient, state)
        return (optax.apply_updates(ellipse, change), state), value

    (learnt, _), losses = jax.lax.scan(update, (GUESS, optimizer.init(GUESS)), length=steps)
    print(f"Loss {losses[0]:.4f} -> {losses[-1]:.4f}")
    print(f"Centre {learnt['centre']}, truly {TRUTH['centre']}")
    draw(wishes, observed, learnt, losses)
    return learnt, losses


def draw(wishes, observed, learnt, losses):
    figure, (plane, curve) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    plane.plot(*np.stack([wishes, observed]).transpose(2, 0, 1), color="0.85", lw=0.7)
    plane.plot(*observed.T, ".", color="0.4", ms=4, label="answers")
    for label, ellipse, style in (("guess", GUESS, "C1:"), ("learnt", learnt, "C0-")):
        plane.plot(*rim(ellipse, np.linspace(0, 2 * np.pi, 100))[0].T, style, lw=2, label=label)
    plane.set(aspect="equal", xlim=(-3, 3.5), ylim=(-3, 3))
    plane.legend(loc="upper left")
    curve.semilogy(losses)
    curve.set(xlabel="step of Adam", ylabel="mean squared error")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/learn_constraint.png")


if __name__ == "__main__":
    main()
