"""From LLVM's text to PTX, which the driver or XLA then compiles for the device at hand."""

import threading

from ..binding import llvm

_TRIPLE = "nvptx64-nvidia-cuda"
# The oldest architecture that JAX supports. Every later one runs its PTX.
_ARCHITECTURE, _VERSION = "sm_52", "+ptx63"
_lock = threading.Lock()


def to_ptx(text: str) -> str:
    binding = llvm()
    with (
        _lock,
        binding.create_context() as context,
        binding.parse_assembly(text, context) as module,
    ):
        target = binding.Target.from_triple(_TRIPLE)
        machine = target.create_target_machine(_ARCHITECTURE, _VERSION, opt=1)
        module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
        module.verify()
        # The graph has shared and hoisted all that it can. These move buffers to registers.
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
        return machine.emit_assembly(module)
