"""What kept integrals, obstacles in H⁻¹ and total variation cost."""

import time

import numpy as np
import scipy.sparse
import skfem
from runners import in_turns
from workloads import WORKLOADS

import fegf

SQUARE = [[0, 0], [1, 1]]
#: The weight of the total variation against half the squared distance, in pixels.
WEIGHT = 0.1


def compared(name, plain, other):
    plain, other = in_turns(plain, other)
    each = [run["seconds"] / run["steps"] for run in (plain, other)]
    return (
        name,
        f"{1000 * each[1]:.0f} ms against {1000 * each[0]:.0f} ms a step, {each[1] / each[0]:.2f} times",
    )


def kept_integrals():
    def runner(scheme, keep):
        def run():
            space = fegf.Space(fegf.box(SQUARE, 256), mass="lumped" if scheme == "chebyshev" else None)
            flow = fegf.FieldFlow(space, "allen-cahn", {"eps": 0.02}, keep=keep)
            step = 4e-4 if scheme == "galerkin" else 1e-4
            return fegf.solve(
                flow, WORKLOADS["allen-cahn"].initial, 0.01, scheme=scheme, step=step, frames=1
            ).summary

        return run

    for scheme in ("euler", "gonzalez", "galerkin", "chebyshev"):
        for kept in ["u"] if scheme == "chebyshev" else ["u", "u^2"]:
            yield compared(
                f"Allen-Cahn on 256², {scheme}, keeping {kept}", runner(scheme, []), runner(scheme, [kept])
            )


def conserved_obstacle():
    """The same interface, ten cells wide, between obstacles and between smooth wells."""
    distance = "(0.28 + 0.07*cos(5*atan2(y - 0.5, x - 0.5)) - hypot(x - 0.5, y - 0.5))/0.0125"

    def runner(scheme, well, start, **bounds):
        def run():
            space = fegf.Space(fegf.box(SQUARE, 256), mass="lumped")
            flow = fegf.FieldFlow(space, f"0.0125^2*norm(grad(u))^2/2 + {well}", metric="H-1", **bounds)
            return fegf.solve(flow, start, 2e-3, scheme=scheme, step=1e-4, frames=1).summary

        return run

    for scheme in ("euler", "gonzalez"):
        yield compared(
            f"Cahn-Hilliard on 256², {scheme}, with the double obstacle",
            runner(scheme, "(1 - u^2)^2/2", f"tanh({distance})"),
            runner(scheme, "(1 - u^2)/2", f"sin(min(max({distance}, -pi/2), pi/2))", lower=-1, upper=1),
        )


def duality_gap(mesh, start, end, iterations=12_000):
    """How far the step's energy can be above the least, relatively. Any duals |p| ≤ 1 give a lower bound.

    They come from accelerated projected ascent, with scikit-fem's gradients.
    """
    basis = skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1())
    areas = basis.dx.sum(axis=1)
    masses = skfem.LinearForm(lambda v, _: v).assemble(basis)
    cells = np.tile(np.arange(len(areas)), 3)
    slopes = np.hstack([function.grad[:, :, 0] * areas for (function,) in basis.basis])
    gradient = scipy.sparse.vstack(
        [scipy.sparse.csr_array((slope, (cells, basis.element_dofs.ravel()))) for slope in slopes]
    )

    def slopes_of(values):
        return (gradient @ values).reshape(2, -1)

    def state_of(duals):
        return start - WEIGHT * (gradient.T @ duals.ravel()) / masses

    def distance(values):
        return masses @ (values - start) ** 2 / (2 * WEIGHT)

    rate = 1 / (WEIGHT * (abs(gradient) @ (abs(gradient).sum(axis=0) / masses)).reshape(2, -1).max(axis=0))
    duals = ahead = np.zeros((2, len(areas)))
    for count in range(iterations):
        moved = ahead + rate * slopes_of(state_of(ahead))
        moved /= np.maximum(np.sqrt((moved**2).sum(axis=0)), 1)
        ahead = moved + count / (count + 3) * (moved - duals)
        duals = moved
    lower = (duals * slopes_of(state_of(duals))).sum() + distance(state_of(duals))
    return (np.hypot(*slopes_of(end)).sum() + distance(end)) / lower - 1


def total_variation():
    """Each solver's gap is in its own discrete energy. Ours is bounded above, and Chambolle's below."""
    from skimage.data import camera
    from skimage.restoration import denoise_tv_chambolle

    picture = camera()[::2, ::2] / 255 + 0.05 * np.random.default_rng(0).normal(size=(256, 256))

    mesh = fegf.box([[0, 0], [255, 255]], 255)

    def own():
        space = fegf.Space(mesh, mass="lumped")
        flow = fegf.FieldFlow(space, "norm(grad(u))", convex=True)
        start = picture[tuple(np.rint(space.nodes.T).astype(int))]
        solution = fegf.solve(flow, start, WEIGHT, scheme="euler", step=WEIGHT)
        return solution.summary | {"states": solution.states}

    def energy(image):
        slopes = [np.diff(image, axis=axis, append=np.take(image, [-1], axis)) for axis in (0, 1)]
        return np.hypot(*slopes).sum() + ((image - picture) ** 2).sum() / (2 * WEIGHT)

    def chambolle(iterations):
        began = time.perf_counter()
        image = denoise_tv_chambolle(picture, WEIGHT, eps=0, max_num_iter=iterations)
        return time.perf_counter() - began, energy(image)

    (step,) = in_turns(own)
    runs = {count: chambolle(count) for count in (1000, 4000, 16_000, 64_000)}
    *shorter, (_, lowest) = runs.values()
    yield (
        "an Euler step of total variation on a picture of 256²",
        f"{step['seconds']:.1f} s, with a gap of at most {duality_gap(mesh, *step['states'][[0, -1]]):.0e}; "
        "scikit-image's Chambolle has a gap of at least "
        + ", ".join(f"{value / lowest - 1:.0e} after {seconds:.1f} s" for seconds, value in shorter),
    )
