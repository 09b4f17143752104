"""How does a tumour invade a tissue that it digests?

Tumour cells n climb the slope of the tissue f, which does not diffuse. They make an enzyme m that
digests it, and so they keep a slope ahead of them:

    n_t = div(d ∇n − γ n ∇f),    f_t = −η m f,    m_t = d Δm + α n.

In an even tissue, a cluster breaks away from the tumour and follows the front. In an uneven one,
the front breaks up into clumps. The parameters are those commonly used for this model.
"""

import common
import matplotlib.pyplot as plt
import numpy as np
from firedrake import SpatialCoordinate, SquareMesh, UnitIntervalMesh, as_vector, cos, exp, sin

import firedrake_ks as ks

args = common.start(__doc__)
D, GAMMA, ETA, ALPHA = 0.001, 0.005, 10.0, 0.1
cells, dt = 48 if args.quick else 192, 0.05
times = [0, 1, 4, 10]

model = ks.System(
    {
        "n": ks.Species(diffusivity=D, taxis={"f": GAMMA}),
        "f": ks.Signal(diffusivity=0, epsilon=1, alpha=0, production=lambda f, m: -ETA * m * f),
        "m": ks.Signal(diffusivity=D, epsilon=1, alpha=0, production=lambda n: ALPHA * n),
    },
    flux=ks.ScharfetterGummel(),
)

(x,) = SpatialCoordinate(UnitIntervalMesh(400))
tumour = exp(-(x**2) / 0.01)
data = {"n": tumour, "f": 1 - tumour / 2, "m": tumour / 2}
even = ks.BDF(model, data, dt).run(times[-1], snapshots=times)

x, y = SpatialCoordinate(SquareMesh(cells, cells, 1.4)) - as_vector([0.7, 0.7])
tumour = exp(-(x**2 + y**2) / 0.01)
tissue = 0.65 + 0.35 * sin(17 * x + 2 * sin(7 * y)) * cos(15 * y + 2 * sin(6 * x + 1))
data = {"n": tumour, "f": tissue * (1 - tumour / 2), "m": tumour / 2}
uneven = ks.BDF(model, data, dt).run(times[-1], snapshots=times)

figure = plt.figure(figsize=(11, 5))
above, below = figure.subfigures(2)
profiles, maps = above.subplots(1, 4, sharey=True), below.subplots(1, 4)
common.report(f"{'t':>4} {'foremost peak at':>17} {'its height':>11}")
for ax, snapshot in zip(profiles, even.snapshots, strict=True):
    mesh = snapshot.density.function_space().mesh()
    own = [mesh.coordinates.dat.data_ro, *(snapshot.fields[name].dat.data_ro for name in "nfm")]
    rows = np.vstack(mesh.comm.allgather(np.column_stack(own)))
    x, n, f, m = rows[rows[:, 0].argsort()].T
    front = np.flatnonzero((np.diff(n, prepend=0) > 0) & (n > 0.01))[-1]
    common.report(f"{snapshot.t:4g} {x[front]:17.3f} {n[front]:11.4f}")
    ax.fill_between(x, f, color="0.88", label="tissue $f$")
    ax.plot(x, m, color="C0", linestyle="--", linewidth=1, label="enzyme $m$")
    ax.plot(x, n, color="C3", label="cells $n$")
    ax.set(title=f"even tissue, $t = {snapshot.t:g}$", xlabel="$x$", xlim=(0, 1), ylim=(0, 1.05))
profiles[0].legend(loc="center right", frameon=True, edgecolor="none")

ks.plot.density(uneven.snapshots[0].fields["f"], maps[0], label="f", cmap="Greys", vmin=0, vmax=1)
maps[0].set_title("uneven tissue, $t = 0$")
for ax, snapshot in zip(maps[1:], uneven.snapshots[1:], strict=True):
    ks.plot.density(snapshot.fields["n"], ax, vmin=0).set_title(f"its cells, $t = {snapshot.t:g}$")
plt.setp(maps, xlabel="", ylabel="", xticks=[], yticks=[])
drift = max(np.abs(run.mass / run.mass[0] - 1).max() for run in (even, uneven))
common.report(f"relative drift of the mass: {drift:.1e}")
common.report(f"smallest density: {min(even.min.min(), uneven.min.min()):.2e}")
common.save(figure, args.output / "invasion")
