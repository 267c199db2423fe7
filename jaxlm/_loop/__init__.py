"""The one iteration: a step, when to stop, and how one problem or many are run.

docs/architecture.md has the algorithm. These are its finer points.
`_problem/tolerances.py` has the tolerances.

Where each status is decided:

- Bad input and `STOP_WHEN`: `stopping.status_at_point`.
- `GTOL`, `FTOL`, `XTOL` and `PRECISION_FLOOR`: `stopping.assess`.
- `FTOL` and `PRECISION_FLOOR` after a sweep: `finisher.advance`.
- `STALLED`: `finisher.advance`. Also `stopping.assess` on underflow, and `stopping.confirmed`.
- `MAX_STEPS`: the end of `step.step`.
- `INFEASIBLE`, and `STALLED` under constraints: `_review` and `_revise` in
  `_methods/augmented_lagrangian.py`. `restarts.oversee` can hold back `INFEASIBLE`, or a success.

The test of a minimum:

- A solve is "dense" with `Cholesky()` or `QR()`, or with any solver up to 64 unknowns. It measures
  how much its damping held back, so most fits end with no check. Its step must also be short beside
  every unknown, and a column of zeros needs the check.
- With other solvers, only the check's step counts as undamped, and only if its CG has converged or
  found next to nothing.
- A fit is exact if ‖r‖ ≤ 30δ. Otherwise no step certifies a point at which an unknown is leaving a
  bound, or has a slope that underflows.
- A residual of exactly zero is `GTOL` at once. One whose square underflows is `PRECISION_FLOOR` if
  it is below √ε‖Dx‖, and otherwise `STALLED`.
- The loop evaluates a point on a bound a rounding error inside it. If the cost on the bound is NaN
  or far higher, that inner point is the result. A success whose cost is still so becomes `STALLED`.
- Only a check sets the cap on the rows' costs, so a fit whose ‖r‖ exceeds 2‖Dx‖ needs one.

The finisher:

- A large problem checks at the end of its last step, unless that raises the cost. A step is the
  last if it is small, or if the next is expected to meet `ftol`.
- A visibly lower point does not go back to the method if its own rounding is larger than the gain.
  Nor does it once a short step has contradicted the gradient, which shows only that the derivative
  is wrong or noisy.
- A success is `FTOL` if `ftol` set the visible decrease, and otherwise `PRECISION_FLOOR`.
- A success becomes `STALLED` if a sweep was blocked, unless the fit is exact. A sweep is blocked by
  NaN right beside x, by overflow or underflow on the way down, or by CG that did not converge.

`steps` counts the method's steps, the starts of later rounds, and those of the finisher's proposals
that move x. It leaves out the shortened trials of a line search, and restarts that gain nothing.
"""
