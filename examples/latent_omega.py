"""ω as a latent variable, where the paper reads it off each gene's total."""

import numpy as np
import pyro
import pyro.distributions as dist

import pyro_contagion as pc


def latent_omega(site):
    """log ω is normal across genes, with a spread that all genes share."""
    with site.shared():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
    return dist.LogNormal(0.0, spread)


def main():
    """Simulated overdispersed counts, in which a total is mostly the noise of its peak."""
    profiles = np.full((6, 3), 4.0)
    profiles[[0, 2, 4], [0, 1, 2]] = 80.0
    truth = pc.simulate(pc.DiNB(3), 400, 6, alpha=0.02, profiles=profiles, dispersion=profiles / 4)

    errors = {}
    for name, priors in {"from totals": {}, "latent": {"omega": latent_omega}}.items():
        fit = pc.fit(pc.DiNB(3, priors=priors), truth.data)
        errors[name] = np.log(fit.omega / truth.omega).std()  # a common factor goes into μ
        print(f"{name}: error in log ω {errors[name]:.3f}")
    print(f"spread {fit.estimates['spread']:.2f}; the truth is 0.5")
    return errors, fit.estimates["spread"]


if __name__ == "__main__":
    main()
