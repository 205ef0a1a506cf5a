"""Numba's compiler, less the optimisation that it repeats or that gains nothing.

Numba optimises each function alone, then its module, then again inside every caller, and makes machine code
of each. Only hooks of its own library are overridden, so a Numba without them compiles as it always does.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Left to the passes over the whole module."""
        module.data_layout = str(self.codegen.target_data)

    def add_ir_module(self, module: Any) -> None:
        """The wrapper that unpacks Python's arguments is often longer than the kernel, and stays as it is."""
        for function in _definitions(module):
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _HelperLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """Only the copy that a kernel links in ever runs, so this one gets no machine code."""
        self._shared_module = self._final_module.clone()
        for function in _definitions(self._shared_module):
            if function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        for function in _definitions(self._final_module):
            function.linkage = "available_externally"


class KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        library = _HelperLibrary if self.state.flags.no_cpython_wrapper else _KernelLibrary
        self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    # CPython keeps frames in chunks of 16 KB, and maps and unmaps one whenever calls cross a chunk's end, as
    # Numba's do up to 300,000 times in a first run. A frame this large gets a chunk of twice its size.
    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=1 << 16)
