"""A zero-inflated emission, which SVI, CAVI and exact inference all take."""

import numpy as np
import pyro.distributions as dist
from torch.distributions import constraints

import pyro_contagion as pc


class ZeroInflatedPoisson(pc.Emission):
    """A count is lost with probability `gate`, and is Poisson otherwise."""

    parameters = {"gate": (0.1, constraints.unit_interval)}  # noqa: RUF012

    def distribution(self, mean, gate):
        return dist.ZeroInflatedPoisson(mean, gate=gate)


def main():
    """Simulated counts of which a quarter are lost."""
    lossy = pc.MixedMembership(3, "basic", ZeroInflatedPoisson(), priors={"gate": 0.25})
    truth = pc.simulate(lossy, 300, 5, replicates=2)

    fits = {}
    for method in ("svi", "cavi", "exact"):
        fit = pc.fit(pc.MixedMembership(3, "basic", ZeroInflatedPoisson()), truth.data, method)
        gate, evidence = np.median(fit.estimates["gate"]), pc.log_likelihood(fit).mean()
        print(f"{method}: median gate {gate:.3f}, log-likelihood {evidence:.3f} nats a gene")
        fits[method] = fit
    return truth, fits


if __name__ == "__main__":
    main()
