"""Error against time, for every integrator and noise, beside diffrax's solvers.

The error is the bias of mnist-best's outputs on four digits: of their means, relative to the
means' size, or of their variances, whichever is the worse. Each is a root mean square, with the
sampling variance subtracted. The time is that of 10,000 trajectories, from their input fields.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from baseline import SOLVERS, with_diffrax, with_thermojax
from common import Row, arguments, race, report

import thermojax as tj
from thermojax import figures

Method = Callable[..., jax.Array]  # (key, steps=) -> final states
Moments = list[tuple[np.ndarray, np.ndarray]]  # means and variances, each with its own variance
STEPS = (56, 80, 112, 160, 224)
GOAL = 0.01


def moments(method: Method, steps: int, keys: jax.Array) -> Moments:
    x = np.concatenate([np.asarray(method(key, steps=steps)[:, -10:], float) for key in keys])
    x = x.reshape(-1, 4, 10)
    return [(a.mean(axis=0), a.var(axis=0) / len(a)) for a in (x, (x - x.mean(axis=0)) ** 2)]


def error(ours: Moments, exact: Moments) -> float:
    """No less than what two standard errors could hide."""
    sizes, errors = (np.mean(exact[0][0] ** 2), exact[1][0] ** 2), []
    for (a, var_a), (b, var_b), size in zip(ours, exact, sizes, strict=True):
        noise = (var_a + var_b) / size
        floor = 2 * np.sqrt(2 * np.mean(noise**2) / noise.size)
        errors.append(np.maximum(np.mean((a - b) ** 2 / size - noise), floor) ** 0.5)
    return float(np.max(errors))


def ladder(
    method: Method, exact: Moments, keys: jax.Array, steps: tuple[int, ...]
) -> list[tuple[int, float]]:
    """Steps and their errors, until the goal is reached. Unstable step counts are left out."""
    points = []
    for count in steps:
        if np.isfinite(method(keys[0], steps=count)).all():
            points.append((count, error(moments(method, count, keys), exact)))
            if points[-1][1] <= GOAL:
                break
    return points


def main() -> None:
    args, computer = (
        arguments(__doc__, "only the methods whose names hold one of these"),
        tj.load("mnist-best"),
    )
    digits = computer.inputs(tj.data.load("mnist", "test").inputs[:4])
    fields = jnp.tile(digits @ computer.params.input_couplings, (10 if args.quick else 2500, 1))
    case = {"params": computer.params._replace(input_couplings=jnp.eye(74)), "inputs": fields}
    methods: dict[str, Method] = {
        f"{integrator}, {noise}": partial(
            with_thermojax, **case, integrator=integrator, noise=noise
        )
        for integrator in ("euler", "heun", "semi-implicit")
        for noise in ("gaussian", "fast-gaussian", "two-point")
    }
    methods |= {f"diffrax {name}": partial(with_diffrax, **case, solver=name) for name in SOLVERS}
    exact = moments(methods["heun, gaussian"], 500, jax.random.split(jax.random.key(1), 16))
    if args.quick:
        methods = {name: methods[name] for name in ("heun, two-point", "diffrax ShARK")}
    methods = {n: m for n, m in methods.items() if any(w in n for w in args.only or [""])}
    keys = jax.random.split(jax.random.key(0), 6)
    curves = {
        name: ladder(each, exact, keys, (80,) if args.quick else STEPS)
        for name, each in methods.items()
    }
    times = race(
        {n: partial(methods[n], keys[0], steps=curve[-1][0]) for n, curve in curves.items()}
    )

    reached = {name: times[name] for name, curve in curves.items() if curve[-1][1] <= GOAL}
    best = min((t for name, t in reached.items() if "diffrax" in name), default=None)
    rows: list[Row] = [
        {
            "method": name,
            "steps": curve[-1][0],
            "error, %": 100 * curve[-1][1],
            "seconds": times[name],
        }
        | {"speed-up at 1%": best / times[name] if best and name in reached else None}
        for name, curve in curves.items()
    ]
    with figures.canvas(7, 4) as (figure, ax):
        for i, (name, curve) in enumerate(curves.items()):
            steps, errors = np.transpose(curve)
            style = (
                {"color": "black", "ls": "--", "marker": "os^vD"[i % 5]}
                if "diffrax" in name
                else {"color": f"C{i // 3}", "marker": "os^"[i % 3]}
            )
            ax.loglog(steps * times[name] / steps[-1], errors, ms=4, lw=1, label=name, **style)
        ax.axhline(GOAL, color="0.7", lw=1)
        ax.set(
            xlabel=f"seconds for {len(fields):,} trajectories",
            ylabel="error of the outputs' mean or variance",
        )
        figure.legend(loc="outside right center")
    report(
        args.out,
        "precision",
        {
            "the fewest steps within 1%, or the last tried": rows,
            "all": [{"method": n, "points": c} for n, c in curves.items()],
        },
        figure,
    )


if __name__ == "__main__":
    main()
