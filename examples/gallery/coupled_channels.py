"""A particle on two coupled potential curves: the quantum Rabi model, in its oscillator's units."""

import matplotlib.pyplot as plt
import numpy as np

import paulitrain as pt

# Both channels are expanded in the levels of one reference well.
reference = pt.SturmLiouville(p=0.5, q=lambda x: x**2 / 2, interval=(-np.inf, np.inf))
basis = pt.solve(reference, k=40)
mixing = 0.8


def levels(g):
    """The channels' curves are the reference plus and minus sqrt(2) g x. Any functions would do."""
    first = np.diag(basis.values) + basis.matrix_elements(lambda x: np.sqrt(2) * g * x)
    second = np.diag(basis.values) + basis.matrix_elements(lambda x: -np.sqrt(2) * g * x)
    coupling = basis.matrix_elements(mixing)
    return np.linalg.eigvalsh(np.block([[first, coupling], [coupling, second]]))[:8]


# Where 4 g**2 + mixing**2 = 1, two levels cross at an energy that Judd found in closed form.
crossing = np.sqrt(1 - mixing**2) / 2
computed, known = levels(crossing)[2:4], 1.5 - crossing**2
print(f"computed: {computed[0]:.10f} and {computed[1]:.10f}\nknown:    {known:.10f}")
np.testing.assert_allclose(computed, known, rtol=1e-9)

strengths = np.linspace(0, 1.5, 76)
figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.plot(strengths, [levels(g) for g in strengths], color="C0")
ax.plot(crossing, known, "o", color="C1", label="Judd's exact crossing")
ax.set(xlabel="coupling g", ylabel="energy", xlim=(0, 1.5))
ax.legend(loc="lower left")
figure.savefig("coupled_channels.png", dpi=100)
