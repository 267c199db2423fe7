"""A compiler from jaxprs to machine code that runs one problem in each SIMD lane.

It takes four jaxprs for one problem: its first state, a step, a test for the end, and its result.

1. `reader`, with a file for each kind of operation, turns each equation into an `Array`. That is a
   function from an index to a node in a `graph` of scalars. It refuses whatever `signatures` does
   not list. Only such a refusal, `Unsupported`, sends a program to XLA. Any other error is a bug.
2. `schedule` hoists what a loop does not change, joins loops of one length, and leaves a branch's
   own work inside it.
3. `emitter`, `instructions`, `worker` and `handler` write LLVM's text: the nodes, the refilling of
   lanes, and XLA's foreign function interface.
4. `native` and `kernel` generate machine code, and register it under a hash of the text and the
   processor.

For an accelerator, `scalar_program` and `write_back` take the place of the last two stages. They
turn the graph into JAX operations, with one reduction for each pass over the residuals.

These rules hold throughout.

- Short axes are written out, and long ones are loops. The columns of a Jacobian are short, so each
  is its own formula, and all the sums of JᵀJ share one loop over the residuals.
- Only a seed's zeros are skipped. `unit_vectors` marks the directions of a Jacobian. A product with
  one of their zeros is left out. A product with any other zero is kept, since 0 × NaN is NaN.
- A zero keeps its sign, which chooses the side of a branch cut.
- Lanes branch together. A branch runs if any lane needs it, and each lane keeps its own side. A
  `while_loop` turns only for the lanes that JAX would bring to it.
- Memory is written once. The exception is a loop's state, which is replaced only after all of the
  next state is computed. Every index that depends on data is clamped.
- There is no fast-math. As in XLA, a product may fuse with a sum. The derivatives of a quotient
  share its divisor's reciprocal.

To add an operation, list it in `signatures.py`, give it a formula in `elementwise.py` or a case in
`reader.py`, and add a model to `tests/compiler/test_operations.py`.
"""
