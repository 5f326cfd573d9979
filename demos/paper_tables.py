"""The paper's section 4.3: its tables of times and of errors."""

from time import perf_counter

import numpy as np
import resolved
import ufl
from display import COMM, gather, say
from paper_setting import cell_problem, corrector_errors, each, grading, homogenized, train

import rb_dolfinx as rb

DELTA = 0.2
# Beyond this many macro triangles, full cell solves are timed on a sample.
DIRECT_LIMIT, TIMED_SAMPLE = 5000, 500
CORRECTOR_SAMPLE = 50


def tables(cell_sizes: list[int], epsilons: list[float]) -> list[dict[str, float]]:
    """Print both tables, and return their rows."""
    rows = []
    for n in cell_sizes:
        problem, start = cell_problem(n, DELTA), perf_counter()
        model = train(problem)
        common = {"h": 1 / n, "ratio": n * n / model.size, "offline": perf_counter() - start}
        rows += [common | _row(problem, model, epsilon) for epsilon in epsilons]

    say("", "Table 1. Seconds for the tensors of the macro problem (h_hom = 1.5 eps, delta = 0.2)")
    say("  (h_Y, h_hom: the cell's and the macro mesh's spacing; N/dofs: basis over unknowns)")
    say("  N/dofs   h_Y    eps  triangles  offline  RB tensor  with bound  FE direct")
    for r in rows:
        say(
            f"    1/{r['ratio']:<3.3g}{r['h']:5.2g} {r['epsilon']:6.3g} {r['triangles']:10,} "
            f"{r['offline']:8.2f} {r['tensor']:10.3f} {r['bound']:11.3f} {r['direct']:10.1f}"
            f"{' (extrapolated)' * r['sampled']}"
        )
    say("", "Table 2. Errors due to the reduction, beside the orders eps and sqrt(eps) of theory")
    say("   h_Y    eps  sqrt(eps)  |u*_FE - u*_N|_H1  max |grad(w_FE - w_N)|_L2")
    for r in rows:
        say(
            f"  {r['h']:4.2g} {r['epsilon']:6.3g} {r['epsilon'] ** 0.5:10.2g} {r['macro']:18.1e}"
            f"{'*' if r['sampled'] else ' '} {r['corrector']:25.1e}"
        )
    if any(row["sampled"] for row in rows):
        say(
            f"  Extrapolated times come from {TIMED_SAMPLE} full solves on each rank.",
            "  * Against a model certified to 1e-7 on this field, in place of the full solves.",
        )
    return rows


def _row(problem: rb.Conduction, model: rb.Model, epsilon: float) -> dict[str, float]:
    macro = homogenized(model, DELTA, n := round(1 / (1.5 * epsilon)))
    domain = macro.u.function_space.mesh
    x = resolved.centres(domain)[:, : domain.topology.index_map(2).size_local]
    mu = {name: field(x) for name, field in grading(DELTA).items()}
    row = {"epsilon": epsilon, "triangles": 2 * n * n, "sampled": 2 * n * n > DIRECT_LIMIT}
    for key, bounds in [("tensor", False), ("bound", True)]:
        start = perf_counter()
        model.evaluate(mu, bounds=bounds)
        row[key] = perf_counter() - start

    solved = _some(mu, TIMED_SAMPLE) if row["sampled"] else mu
    start = perf_counter()
    full = np.reshape([problem.solve(point).tensor for point in each(solved)], (-1, 2, 2))
    row["direct"] = (perf_counter() - start) * x.shape[1] / max(len(full), 1)
    if row["sampled"]:
        reference = rb.train(problem, tol=1e-8, samples=_some(mu, 5000), progress=False)
        result = reference.evaluate(mu)
        if result.relative_bound.max() > 1e-7:
            raise RuntimeError("The reference model is too coarse.")
        full = result.tensor

    error = resolved.solve(domain, full) - macro.u
    row["macro"] = float(np.hypot(resolved.norm(error), resolved.norm(ufl.grad(error))))
    points = each(_some({name: gather(values) for name, values in mu.items()}, CORRECTOR_SAMPLE))
    row["corrector"] = max(
        corrector_errors(problem, model, p, [model.size])[0].max() for p in points
    )
    return {key: max(COMM.allgather(value)) for key, value in row.items()}


def _some(mu: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    chosen = np.random.default_rng(0).permutation(len(mu["theta"]))[:count]
    return {name: values[chosen] for name, values in mu.items()}
