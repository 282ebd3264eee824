"""An assignment: a gene keeps its theme over a short step in time, and forgets it over a long."""

import numpy as np
from torch.distributions import constraints

import pyro_contagion as pc


class Fading(pc.Assignment):
    """The chance of keeping a theme halves with every `half_life` that passes."""

    parameters = {"half_life": (1.0, constraints.positive)}  # noqa: RUF012

    def carry(self, same, gap, half_life):
        return same * 0.5 ** (gap / half_life)


def main():
    """Simulated counts at uneven times, with a half-life of 3."""
    times = np.array([0, 1, 2, 3, 5, 8, 12, 20])
    known = pc.DiP(3, "basic", priors={"half_life": 3.0}, assignment=Fading())
    truth = pc.simulate(known, 800, 8, times=times, alpha=0.5)
    train, test = truth.data.take(range(500)), truth.data.take(range(500, 800))

    fits, scores = {}, {}
    for name, assignment in {
        "independent": None,
        "sticky": pc.Sticky(),
        "fading": Fading(),
    }.items():
        fits[name] = pc.fit(pc.DiP(3, "basic", assignment=assignment), train, "exact")
        scores[name] = pc.log_likelihood(fits[name], test).mean()
        print(f"{name}: held out {scores[name]:.3f} nats a gene")
    print(f"half-life {fits['fading'].estimates['half_life']:.2f}")
    return scores, fits["fading"].estimates["half_life"]


if __name__ == "__main__":
    main()
