"""How much work LLVM does on each kind of function. numba's defaults would double the time of a first command.

numba optimises every function, and makes machine code of it, before it copies the function into its callers, where
both happen again. Here a helper stays unoptimised until it is part of a stage or kernel, which is optimised once.
"""

from copy import copy
from typing import Any, ClassVar

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder

# These serve closures and NumPy's array expressions, which stages do not have.
_IDLE_PASSES = ("inline_closure_likes", "nopython_rewrites")


class _HelperLibrary(JITCodeLibrary):
    """Code that is only ever linked into other code, and so is neither optimised nor given to the JIT engine."""

    @property
    def codegen(self) -> Any:
        detached = copy(self._codegen)
        detached.set_env = lambda name, environment: None  # it would look for the helper in the engine
        return detached

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _StageLibrary(JITCodeLibrary):
    """A stage has no reference counts to prune, and its lanes are vectors already, so one round of passes is enough."""

    speed_level: ClassVar[int] = 3
    unrolls: ClassVar[bool] = True

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:  # all but the entry point can go once they are inlined
            if not function.is_declaration and not function.name.startswith("cfunc."):
                function.linkage = "internal"
        options = llvm.create_pipeline_tuning_options(speed_level=self.speed_level)
        options.loop_vectorization = options.slp_vectorization = options.loop_interleaving = False
        options.loop_unrolling = self.unrolls
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _LightStageLibrary(_StageLibrary):
    speed_level, unrolls = 1, False


def _compiler(library_class: type[JITCodeLibrary]) -> type[Compiler]:
    class Pipeline(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library_class(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

        def define_pipelines(self) -> Any:
            manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
            manager.passes = [each for each in manager.passes if each[0].name() not in _IDLE_PASSES]
            manager.finalize()
            return [manager]

    return Pipeline


HELPER, STAGE, LIGHT_STAGE = map(_compiler, (_HelperLibrary, _StageLibrary, _LightStageLibrary))
