"""Error against time, for every integrator and noise, beside diffrax's solvers.

The error is the bias of mnist-best's outputs on four digits: of their means, relative to the
means' size, or of their variances, whichever is the worse. Each is a root mean square, with the
sampling variance subtracted. The truth is Gaussian Heun with 400 steps. The time is that of 10,000
trajectories, from their input fields.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from baseline import SOLVERS, with_diffrax, with_thermojax
from common import Row, arguments, race, report
from matplotlib.figure import Figure
from tqdm.auto import tqdm

import thermojax as tj
from thermojax import figures

Method = Callable[..., jax.Array]  # (key, steps=) -> final states
Moments = list[tuple[np.ndarray, np.ndarray]]  # means and variances, each with its own variance
Curve = list[tuple[int, float]]  # steps, and the error that they leave
STEPS = (56, 80, 112, 160, 224, 320, 448)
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


def ladder(method: Method, exact: Moments, keys: jax.Array, steps: tuple[int, ...]) -> Curve:
    """Steps and their errors, until the goal is reached. Unstable step counts are left out."""
    curve = []
    for count in steps:
        if not np.isfinite(bias := error(moments(method, count, keys[:4]), exact)):
            continue
        if bias < 2 * GOAL:  # too small for a few runs to resolve
            bias = error(moments(method, count, keys), exact)
        curve += [(count, bias)] if np.isfinite(bias) else []
        if bias <= GOAL:
            break
    return curve


def steps_to_goal(curve: Curve) -> float | None:
    """Where the curve, straight on logarithmic axes, crosses the goal."""
    steps, errors = np.log(curve[:-3:-1]).T
    return float(np.exp(np.interp(np.log(GOAL), errors, steps))) if curve[-1][1] <= GOAL else None


def table(curves: dict[str, Curve], step_times: dict[str, float]) -> list[Row]:
    needed = {name: steps_to_goal(curve) for name, curve in curves.items()}
    times = {name: steps * step_times[name] for name, steps in needed.items() if steps}
    best = min((time for name, time in times.items() if "diffrax" in name), default=None)
    return [
        {"method": name, "steps": needed[name], "seconds": times.get(name)}
        | {"speed-up": best / times[name] if best and name in times else None}
        | {"steps: error": ", ".join(f"{steps}: {bias:.2%}" for steps, bias in curve)}
        for name, curve in curves.items()
    ]


def plot(curves: dict[str, Curve], step_times: dict[str, float]) -> Figure:
    with figures.canvas(7, 4) as (figure, ax):
        for i, (name, curve) in enumerate(curves.items()):
            steps, errors = np.transpose(curve)
            style = (
                {"color": "black", "ls": "--", "marker": "os^vD"[i % 5]}
                if "diffrax" in name
                else {"color": f"C{i // 3}", "marker": "os^"[i % 3]}
            )
            ax.loglog(steps * step_times[name], errors, ms=4, lw=1, label=name, **style)
        ax.axhline(GOAL, color="0.7", lw=1)
        ax.set(xlabel="seconds", ylabel="error of the outputs' mean or variance")
        figure.legend(loc="outside right center")
    return figure


def main() -> None:
    args = arguments(__doc__, "only the methods whose names hold one of these")
    computer = tj.load("mnist-best")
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
    exact = moments(methods["heun, gaussian"], 400, jax.random.split(jax.random.key(1), 48))

    wanted = args.only or (["heun, two-point", "ShARK"] if args.quick else [""])
    keys, curves = jax.random.split(jax.random.key(0), 24), {}
    for name in tqdm([name for name in methods if any(part in name for part in wanted)]):
        curves[name] = ladder(methods[name], exact, keys, (160,) if args.quick else STEPS)
    most = {name: curve[-1][0] for name, curve in curves.items()}
    times = race({name: partial(methods[name], keys[0], steps=most[name]) for name in most})
    step_times = {name: times[name] / most[name] for name in most}
    tables = {"to an error of 1%": table(curves, step_times)}
    report(args.out, "precision", tables, plot(curves, step_times))


if __name__ == "__main__":
    main()
