"""A rod with cold ends, heated evenly. Usage: diffusion.py [qubits = 30]"""

import sys

import paulitrain as pt

n = int(sys.argv[1]) if len(sys.argv) > 1 else 30
kappa, heat = 0.5, 2.0
rod = pt.SturmLiouville(p=kappa, interval=(-1, 1))
times = [0.05, 0.2, 1.0, 5.0, 50.0]
for t, u in zip(times, pt.diffuse(rod, 0.0, times, num_qubits=n, source=heat), strict=True):
    print(f"t = {t:5}: the middle is at {u.at(2 ** (n - 1)):.10f}")
print(f"the steady value is {heat / (2 * kappa):.10f}")
