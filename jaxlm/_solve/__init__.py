"""From a call to a task for the loop, in four stages. No stage calls back into an earlier one.

1. The entry points, `single` and `batch`, check the input with `options`, `start` and `arguments`.
2. `prepare` does the work on the host. It matches the manifolds, analyses a sparse problem's graph,
   records the user's functions, and looks for linear unknowns and for a sparse Jacobian.
3. `run` is the compiled solve. From here on, all is cached by what was recorded.
4. `assemble` gets the problem from `flatten` and the parts from `choices`, and builds
   the loop's `Task`.
"""
