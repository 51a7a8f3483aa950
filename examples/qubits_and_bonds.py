"""Draws qubits_and_bonds.png, the picture in docs/qubits-and-bonds.md, in the current folder."""

import matplotlib.pyplot as plt
import numpy as np

import paulitrain as pt

figure, axes = plt.subplot_mosaic("ab;cc", figsize=(8.5, 6), layout="constrained")
line = pt.SturmLiouville(interval=(0, 1))


def bump(x):
    return np.exp(-(((x - 0.45) / 0.2) ** 2))


ax, nodes, chosen = axes["a"], np.asarray(line.grid(3)), 6
x = np.linspace(0, 1, 200)
ax.plot(x, bump(x), color="lightgrey")
ax.stem(nodes, bump(nodes), basefmt=" ")
ax.stem(nodes[[chosen]], bump(nodes[[chosen]]), linefmt="C1", basefmt=" ")
ax.set_xticks(nodes, [f"{j}\n{j:03b}" for j in range(8)])
ax.get_xticklabels()[chosen].set(color="C1", weight="bold")
ax.set(title="Three qubits number eight points", xlabel="index, and its bits", ylabel="value")
ax.set(xlim=(0, 1), ylim=(0, 1.1))

ax, scales = axes["b"], ["right\nhalf", "right half\nof that", "left half\nof that"]
ax.plot([0, 2], [0, 0], color="k", linewidth=3)
for i, (bit, scale) in enumerate(zip(f"{chosen:03b}", scales, strict=True)):
    box = {"boxstyle": "round,pad=0.6", "facecolor": "C0"}
    ax.text(i, 0, f"core {i}", color="w", ha="center", va="center", bbox=box)
    ax.plot([i, i], [0, -0.5], color="C1")
    ax.text(i, -0.57, bit, color="C1", weight="bold", size=14, ha="center", va="top")
    ax.text(i, -0.85, scale, ha="center", va="top")
for i in range(2):
    ax.text(i + 0.5, 0.07, "bond", ha="center")
ax.set(title="A train has one core for each bit", xlim=(-0.5, 2.5), ylim=(-1.3, 0.6))
ax.axis("off")

ax, cuts = axes["c"], np.arange(1, 40)
ax.plot(
    cuts,
    2.0 ** np.minimum(cuts, 40 - cuts),
    color="grey",
    label="the most possible, as for random values",
)
for name, f in {"the bump above": bump, "sin(100 x)": lambda x: np.sin(100 * x)}.items():
    ax.plot(cuts, pt.MPS.from_function(f, line.grid(40)).bond_dims, ".-", label=name)
ax.set(title="Smooth functions on $2^{40}$ points have small bonds", yscale="log")
ax.set(xlabel="number of qubits to the left of the bond", ylabel="size of the bond")
ax.set_ylim(1, 1e8)
ax.legend(ncols=3, loc="upper center")
figure.savefig("qubits_and_bonds.png", dpi=100)
