"""Turn LLVM's intermediate language into machine code in this process, through llvmlite."""

import ctypes
import os
import struct
import sys
import threading
import weakref
from functools import cache
from typing import Any

# LLVM is entered by one thread at a time, and a process never forks while one is inside.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
_objects: list[Any] = []


class Unsupported(Exception):
    """Only CasADi can evaluate this function, or this machine cannot run compiled code."""


@cache
def _binding() -> Any:
    """llvmlite, or None if it is missing or the system forbids making memory executable."""
    with _lock:
        try:
            from llvmlite import binding

            binding.check_jit_execution()
        except (ImportError, OSError):
            return None
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        return binding


@cache
def library_address(name: str) -> int:
    """Where a function of the C mathematics library is."""
    try:
        return ctypes.cast(_c_library()[name], ctypes.c_void_p).value or 0
    except (AttributeError, OSError) as error:
        raise Unsupported(name) from error


@cache
def _c_library() -> Any:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def address_of(array: Any) -> int:
    """Of an array's first entry. NumPy's own way takes three times as long."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # it is read-only, strided or empty
        return array.ctypes.data


class MachineCode:
    """A compiled `void @run(ptr)`.

    No flag lets LLVM reorder or fuse arithmetic, so each operation rounds as it is written.
    """

    def __init__(self, address: int) -> None:
        self._run = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address)

    def __call__(self, *words: int) -> None:
        """Run it on a pointer to these 64-bit integers. Other threads go on meanwhile."""
        self._run(struct.pack(f"{len(words)}q", *words))


def compiled(source: str) -> MachineCode:
    """As quickly as LLVM can. The memory is freed with the result."""
    with _lock:
        llvm = _llvm()
        context = llvm.create_context()
        engine = llvm.create_mcjit_compiler(_parsed(source, context), _host(0))
        engine.finalize_object()
        code = MachineCode(engine.get_function_address("run"))
    weakref.finalize(code, _free, engine, context).atexit = False
    return code


def object_code(name: str, source: str) -> bytes:
    """The module optimised, with its function under this name."""
    with _lock:
        llvm, machine = _llvm(), _host(2)
        module = _parsed(source.replace("@run(", f"@{name}("), llvm.get_global_context())
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        tuning = llvm.create_pipeline_tuning_options(speed_level=1)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        passes = llvm.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
        return machine.emit_object(module)


def linked(name: str, code: bytes) -> MachineCode:
    """The function of some `object_code`, which stays for the life of the process."""
    with _lock:
        engine = _linker()
        engine.add_object_file(_llvm().ObjectFileRef.from_data(code))
        _objects.append(code)  # LLVM reads it where it is
        engine.finalize_object()
        return MachineCode(engine.get_function_address(name))


@cache
def target_name() -> str:
    """All that `object_code` depends on besides its source."""
    with _lock:
        return f"{_llvm().llvm_version_info} {_llvm().get_process_triple()} {_features()}"


def _llvm() -> Any:
    if (llvm := _binding()) is None:
        raise Unsupported("llvmlite")
    return llvm


def _parsed(source: str, context: Any) -> Any:
    try:
        return _llvm().parse_assembly(source, context)
    except RuntimeError as error:  # LLVM's language changes between its versions
        raise Unsupported("this version of llvmlite") from error


@cache
def _linker() -> Any:
    engine = _llvm().create_mcjit_compiler(_llvm().parse_assembly(""), _host(0))
    _objects.append(engine)
    return engine


@cache
def _features() -> str:
    try:
        return _llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def _host(effort: int) -> Any:
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(features=_features(), opt=effort, jit=True)


def _free(engine: Any, context: Any) -> None:
    with _lock:
        engine.close()
        context.close()
