"""The processor that we compile for, and LLVM's just-in-time compiler."""

import ctypes
import functools
import os
from typing import Any

import attrs
import llvmlite.binding as llvm

from probe_estimation.core import checks
from probe_estimation.core.forks import held_at_fork

# PROBE_ESTIMATION_TARGET narrows the host to what another machine would offer.
TARGET_VARIABLE = "PROBE_ESTIMATION_TARGET"
TARGETS = ("native", "avx2", "two-lanes", "scalar", "no-libmvec")

# The letter by which the x86 vector ABI names each register width, in doubles.
_ISA_LETTER = {8: "e", 4: "d", 2: "b"}

# llvmlite takes this lock round every call of LLVM, and has no public name for it.
_LLVM_LOCK = held_at_fork(llvm.ffi.lib._lock._lock)


@attrs.frozen
class Machine:
    """A processor: its LLVM description, the doubles in a register, and whether it has libmvec and FMA."""

    cpu: str
    features: str
    width: int
    vector_math: bool
    fuses: bool

    def vector_function(self, name: str, arity: int, width: int) -> str | None:
        """Return the symbol of libmvec's version of a libm function, if it has one for this width."""
        if not self.vector_math or width not in _ISA_LETTER:
            return None
        symbol = f"_ZGV{_ISA_LETTER[width]}N{width}{'v' * arity}_{name}"
        return symbol if _export(symbol) else None


def host() -> Machine:
    """Describe this machine."""
    return _host(os.environ.get(TARGET_VARIABLE) or "native")


@functools.cache
def _host(target: str) -> Machine:
    checks.choice(target, TARGET_VARIABLE, TARGETS)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, x86 = llvm.get_host_cpu_name(), llvm.get_process_triple().startswith("x86_64")
    # Every 64-bit ARM processor has fused multiply-add, so none lists it as a feature.
    arm = llvm.get_process_triple().startswith(("aarch64", "arm64"))
    try:
        found = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot read them on every system; the processor's name implies them.
        found = llvm.FeatureMap()
    vector_math = x86 and target != "no-libmvec" and _libmvec() is not None
    if target == "scalar":
        return Machine("generic", "", 1, vector_math=False, fuses=False)
    if target == "avx2" and found.get("avx2"):
        return Machine("haswell", "", 4, vector_math, fuses=True)
    width = 8 if found.get("avx512f") else 4 if found.get("avx2") else 2
    if target == "two-lanes":
        width, vector_math = 2, False
    return Machine(cpu, found.flatten(), width, vector_math, fuses=arm or bool(found.get("fma")))


@functools.cache
def _libmvec() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libmvec.so.1")
    except OSError:
        return None


@functools.cache
def _export(symbol: str) -> bool:
    function = getattr(_libmvec(), symbol, None)
    if function is not None:
        llvm.add_symbol(symbol, ctypes.cast(function, ctypes.c_void_p).value)
    return function is not None


class MachineCode:
    """One function of a single pointer, compiled when it is first asked for. Its memory is freed with this object."""

    def __init__(self, text: str, machine: Machine, *, hasty: bool = False) -> None:
        self._text, self._machine, self._level = text, machine, 0 if hasty else 1
        self._function: Any = None
        # A context of its own, because LLVM never frees the constants of a shared one.
        self._context = llvm.create_context()

    def compiled(self) -> Any:
        """Return the function. Raise OSError if this process may not make memory executable."""
        if self._function is None:
            with _LLVM_LOCK:
                if self._function is None:  # Another thread may have compiled it meanwhile.
                    self._function, self._text = self._compile(), ""
        return self._function

    def _compile(self) -> Any:
        llvm.check_jit_execution()  # LLVM would not notice, and the first call would end the process.
        target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=self._machine.cpu, features=self._machine.features, opt=self._level, jit=True
        )
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(self._text, self._context), target)
        self._engine.finalize_object()
        return ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(self._engine.get_function_address("kernel"))

    def __del__(self) -> None:
        if hasattr(self, "_engine"):
            self._engine.close()  # The engine must be closed before its LLVM context is freed.
