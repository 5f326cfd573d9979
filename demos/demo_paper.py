"""Section 4 of S. Boyaval, Reduced-basis approach for homogenization beyond the periodic setting.

On the unit square, with u = 0 where x0 = 1 or x1 = 1, and an inflow of 1 on the other sides,

    -div(A(x, x / eps) grad u) = 0,    A(x, y) = 1 + theta(x) in [b1, c1] × [b2, c2], else 1.

The homogenized u* solves -div(A*(x) grad u*) = 0, where A* e_i = ∫ A (e_i + grad w_i) dy and the
periodic corrector w_i solves -div(A (e_i + grad w_i)) = 0 in the cell. A reduced basis of N = 20
functions from p = 50 points replaces the cell solves. The microstructure is graded by

    b1, b2 = 0.25 + delta cos(pi x0), 0.25 + delta cos(pi x1),
    c1, c2 = 0.75 - delta cos(pi x1), 0.75 - delta cos(pi x0),
    theta = -0.99 sin(pi (x0 + x1) / 2).
"""

from collections.abc import Sequence
from typing import Any

import paper_offline
import paper_tables
import paper_two_scale
from display import flags, say
from paper_setting import SAMPLES, cell_problem, train

DELTA = 0.1


def main(
    large: bool = False,
    *,
    tests: int = SAMPLES,
    cell_sizes: Sequence[int] = (10, 20),
    epsilon: float = 2e-2,
    periods: Sequence[int] = (6, 12, 24, 48),
) -> dict[str, Any]:
    problem = cell_problem(10, DELTA)
    model = train(problem)
    say(f"The cell with h_Y = 0.1 and delta = {DELTA}, reduced to N = {model.size}")
    curves = paper_offline.study(problem, model, tests)
    rows = paper_tables.tables(list(cell_sizes), [epsilon, 2e-3] if large else [epsilon])
    errors, rates = paper_two_scale.study(problem, model, DELTA, list(periods))
    return {"curves": curves, "rows": rows, "errors": errors, "rates": rates}


if __name__ == "__main__":
    main(**flags(__doc__, large=(False, "add eps = 2e-3, with 222,000 macro triangles")))
