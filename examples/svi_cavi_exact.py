"""Did SVI reach CAVI's answer, and how far are both from the true posterior?

Fits one simulated table by all three methods.
"""

import pyro_contagion as pc

model = pc.DiP(n_themes=4)
simulation = pc.simulate(model, n_genes=500, n_epochs=8, alpha=0.1, seed=0)
svi, cavi, exact = (pc.fit(model, simulation.data, method) for method in ("svi", "cavi", "exact"))

# SVI and CAVI climb the same bound, so they should agree.
same_bound = pc.compare(svi, cavi)
print(same_bound, end="\n\n")

# Exact EM makes no mean-field approximation, so this shows what the approximation costs.
approximation = pc.compare(cavi, exact)
print(approximation, end="\n\n")
print("Mean α, simulated at 0.1:")
for fit in (svi, cavi, exact):
    print(f"  {fit.method:5} {fit.alpha.mean():.3f}")

print("\nThe 90% intervals of some genes' top memberships, CAVI (fit) beside exact (reference):")
columns = ["fit_lower", "fit_upper", "reference_lower", "reference_upper", "r_hat"]
print(approximation.summary[columns].head().round(3).to_string())
print(f"\nGenes that CAVI and exact EM label differently: {len(approximation.disagreeing)}")
print(approximation.disagreeing.head().round(2).to_string())
