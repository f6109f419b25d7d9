"""The default recipe on devices unlike the paper's, on scikit-learn's 8 × 8 digits."""

import jax
from common import Row, arguments, report
from sklearn.datasets import load_digits

import thermojax as tj
from thermojax import recipes

KT, METRE, SECOND = 4.14e-21, 1e-9, 1e-6  # room temperature, a nanometre and a microsecond
SI = tj.Physics(KT / METRE**2, KT / METRE**4, KT, METRE**2 / (KT * SECOND))
DEVICES = {
    "the paper's": {},
    "the same in SI units": {"physics": SI, "clock": tj.Clock(0.2 * SECOND, 1e-3 * SECOND)},
    "bistable units, J2 = −2": {"physics": tj.Physics(j2=-2.0)},
    "8 hidden units": {"hidden": 8},
    "512 hidden units": {"hidden": 512},
    "a clock ten times as long": {"clock": tj.Clock(2.0)},
    "a clock a tenth as long": {"clock": tj.Clock(0.02, 1e-4)},
    "a mass of 0.03": {"physics": tj.Physics(mass=0.03), "clock": tj.Clock(0.2, 0.004)},
}


def main() -> None:
    args, (training, scoring) = arguments(__doc__), jax.random.split(jax.random.key(0))
    train, held = tj.data.Dataset.from_arrays(*load_digits(return_X_y=True)).split(0.75)
    rows: list[Row] = []
    for name, device in list(DEVICES.items())[: 1 if args.quick else None]:
        computer = recipes.train(training, train, start=recipes.untrained(train, **device)).computer
        result = tj.evaluate(scoring, computer, held, trajectories=10)
        rows.append(
            {
                "device": name,
                "top-1, %": 100 * result["single"]["top1"],
                "heat, kT": result["heat"]["mean"],
            }
        )
    report(args.out, "devices", {"one trajectory, on 75% held out": rows})


if __name__ == "__main__":
    main()
