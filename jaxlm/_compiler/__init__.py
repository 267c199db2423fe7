"""A compiler from jaxprs to one program that runs a whole batch of small loops, on a CPU or a GPU.

It takes four jaxprs for one problem: its first state, a step, a test for the end, and its result.

1. `reader`, with a file for each kind of operation, turns each equation into an `Array`. That is a
   function from an index to a node in a `graph` of scalars. For the harder primitives it reads a
   function of `decompositions` instead. It refuses whatever `signatures` does not list.
   Only such a refusal, `Unsupported`, sends a program to XLA. Any other error is a bug.
2. `schedule` hoists what a loop does not change, joins loops of one length, and leaves a branch's
   own work inside it.
3. `emitter` and `instructions` write LLVM's text, and `allocation` lets buffers share memory.
4. A target subclasses the emitter, wraps its code in a loop that takes one problem after another,
   and hands the result to XLA. In `cpu/` each SIMD lane has a problem. In `gpu/` each thread or
   each warp has one, and counts as a single lane.

These rules hold throughout.

- Short axes are unrolled, and long ones are loops. The columns of a Jacobian are short, so each
  is its own formula, and all the sums of JᵀJ share one loop over the residuals. A wide problem
  stores its columns, and `products` sums them in tiles.
- Only a seed's zeros are skipped. `unit_vectors` marks the directions of a Jacobian. A product with
  one of their zeros is left out. A product with any other zero is kept, since 0 × NaN is NaN.
- A zero keeps its sign, which chooses the side of a branch cut.
- Lanes branch together. A branch runs if any lane needs it, and each lane keeps its own side. A
  `while_loop` turns only for the lanes that JAX would bring to it.
- Memory is written once. The exception is a loop's state, of which an entry is replaced only
  after its last reader. Every index that depends on data is clamped.
- Every function is a formula of nodes, since a GPU has no C library.
- There is no fast-math. A product may fuse with a sum that is its only reader. The derivatives of a
  quotient share its divisor's reciprocal.

To add an operation, list it in `signatures.py`, give it a formula in `elementwise.py` or a
function in `decompositions/`, and add a model to `tests/compiler/test_operations.py`.
"""
