"""The way that a batch runs on each target: in SIMD lanes, as a GPU kernel, or through XLA."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.core import min_dim

from .._backend import by_platform, lanes_that_fit
from .._compiler.cpu.kernel import run_in_lanes
from .._compiler.gpu.kernel import run_in_teams
from .._compiler.gpu.probe import check_devices
from .._compiler.graph import Unsupported
from .._compiler.locations import location
from .._compiler.program import LoopJaxprs
from .lanes import Batch, Loop
from .lockstep import narrowing, resting_when_finished, run_in_lockstep
from .meshes import on_each_device
from .target import Target, for_target

_LOG = logging.getLogger("jaxlm")
# Beyond this, XLA solves a single problem as quickly and compiles it sooner.
_LONGEST_ALONE = 21
# One problem fills one lane, where XLA works on all the entries of a simulation's state at once.
_WIDEST_SCAN_ALONE = 256
# Fewer long problems than this would leave most lanes idle for long.
_FEWEST_LONG = 8
ON_A_MESH = "its arrays belong to a mesh of devices"

Many = Callable[[Batch, int], Any]  # a batch through XLA, so many problems at a time


class LanePolicy(NamedTuple):
    """How the problems of a batch run side by side."""

    longest_unrolled: int = 0  # the longest axis that the compiler writes out
    obstacle: str | None = None  # why the compiler is not to be tried
    bytes_each: int = 1  # about what a problem takes through XLA
    chunk_size: int | None = None
    is_heavy: bool = False  # whether XLA on a CPU is quicker with one problem at a time
    is_long: bool = False  # whether one problem's residuals fill XLA's vectors as well
    shows_progress: bool = False  # which only the loop `many` can count

    def width(self, on_cpu: bool) -> int:
        """How many step together through XLA."""
        return self.chunk_size or lanes_that_fit(self.bytes_each, on_cpu)


def log_xla(name: str, reason: object) -> None:
    _LOG.info("%s goes through XLA, since %s.", name, reason)


class Dispatcher(NamedTuple):
    name: str
    loop: Loop
    alone: Callable[[Any], Any]
    many: Many
    lanes: LanePolicy
    program: LoopJaxprs  # the loop's jaxprs
    like: Any  # one problem's results

    def run(self, batch: Batch) -> Any:
        return for_target(self._run_on, batch, batch.types_for(self.like))

    def run_plainly(self, batch: Batch) -> Any:
        """Through XLA, in a program that is traced now."""
        cpu, other = (min_dim(self.lanes.width(on_cpu), batch.size) for on_cpu in (True, False))
        if cpu == other:
            return self.many(batch, cpu)
        return by_platform(lambda: self.many(batch, cpu), lambda: self.many(batch, other))

    def run_on_mesh(self, batch: Batch) -> Any:
        """JAX must know the results' shardings now, so the plain program is traced to find them."""
        plain = jax.jit(self.run_plainly)

        def run_on(target: Target, batch: Batch) -> Any:
            try:
                if target not in (Target.THIS_GPU, Target.THESE_GPUS):
                    raise Unsupported(ON_A_MESH)
                return self._flat(batch, on_each_device(partial(self._in_teams, batch), batch))
            except Unsupported as reason:
                log_xla(self.name, reason)
            return plain(batch)

        return for_target(run_on, batch, plain(batch))

    def _run_on(self, target: Target, batch: Batch) -> Any:
        try:
            return self._by_own_compiler(target, batch)
        except Unsupported as reason:
            log_xla(self.name, reason)
        on_cpu = target in (Target.THIS_CPU, Target.ANY_CPU)
        if not batch.shape:
            return self.alone(batch.inputs)
        if on_cpu and self.lanes.is_heavy:
            return batch.map_one_by_one(self.alone)
        if on_cpu or self.lanes.shows_progress or not self._has_state:
            return self.many(batch, self.lanes.width(on_cpu))
        return run_in_lockstep(resting_when_finished(self.loop), batch, self._widths(batch))

    @property
    def _has_state(self) -> bool:
        return bool(self.program.start.out_avals)

    def _widths(self, batch: Batch) -> list[int]:
        widths = narrowing(batch.size, self.lanes.width(on_cpu=False), self.lanes.bytes_each)
        _LOG.info("%s runs on an accelerator in batches of these sizes: %s.", self.name, widths)
        return widths

    def _by_own_compiler(self, target: Target, batch: Batch) -> Any:
        if self.lanes.obstacle is not None:
            raise Unsupported(self.lanes.obstacle)
        if target not in (Target.THIS_CPU, Target.THIS_GPU):
            raise Unsupported("the program is exported, or is not for one CPU or one NVIDIA GPU")
        if self.lanes.is_long and batch.size < _FEWEST_LONG:
            raise Unsupported(f"it has many residuals, and fewer than {_FEWEST_LONG} problems")
        if not batch.shape:
            _check_worth_a_lane(self.program, self.lanes.longest_unrolled)
        run = self._in_teams if target is Target.THIS_GPU else self._in_simd_lanes
        return self._flat(batch, run(batch, jax.tree.leaves(batch.inputs), batch.shape))

    def _in_simd_lanes(self, batch: Batch, leaves: Sequence[Any], shape: Sequence[int]) -> Any:
        if not jax.sharding.get_abstract_mesh().empty:
            raise Unsupported(ON_A_MESH)
        results = run_in_lanes(*self._arguments(batch, leaves, shape))
        _LOG.info("%s is compiled to SIMD lanes.", self.name)
        return results

    def _in_teams(self, batch: Batch, leaves: Sequence[Any], shape: Sequence[int]) -> Any:
        check_devices()
        results, team = run_in_teams(*self._arguments(batch, leaves, shape))
        _LOG.info("%s is compiled to one GPU kernel, with a %s for each problem.", self.name, team)
        return results

    def _arguments(self, batch: Batch, leaves: Sequence[Any], shape: Sequence[int]) -> Any:
        """A single problem is a batch of one."""
        levels = batch.axes if shape else [(False,)] * len(leaves)
        return self.program, leaves, levels, shape or (1,), self.lanes.longest_unrolled

    def _flat(self, batch: Batch, results: list[Any]) -> list[Any]:
        types = jax.tree.leaves(batch.types_for(self.like))
        return [result.reshape(like.shape) for result, like in zip(results, types, strict=True)]


def _check_worth_a_lane(program: LoopJaxprs, longest_unrolled: int) -> None:
    if longest_unrolled > _LONGEST_ALONE:
        raise Unsupported(f"it is a single problem with over {_LONGEST_ALONE - 1} unknowns")
    for nesting in program.nestings():
        if nesting[-1].primitive.name != "scan":
            continue
        if sum(a.size for a in nesting[-1].params["jaxpr"].out_avals) > _WIDEST_SCAN_ALONE:
            raise Unsupported(
                f"it is a single problem whose `scan` gives over {_WIDEST_SCAN_ALONE} numbers an "
                f"iteration{location(nesting)}"
            )
