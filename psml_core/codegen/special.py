"""Let kernels call SciPy's incomplete beta and gamma functions, through its Cython interface."""

import ctypes
import re

import llvmlite.binding as llvm

SPECIAL_FUNCTIONS = ("betainc", "gammainc", "gammaincc")

_OF_DOUBLES = re.compile(rb"double \((double, )+int __pyx_skip_dispatch\)")


def link_special_functions(module: str) -> None:
    """Tell LLVM where to find those that the IR `module` calls."""
    for name in SPECIAL_FUNCTIONS:
        if f"@{name}(" in module:
            llvm.add_symbol(name, _address(name))


def _address(name: str) -> int:
    from scipy.special import cython_special

    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    # A function of several number types has one entry for each, under a numbered name.
    return next(
        int(pointer_of(capsule, signature_of(capsule)))
        for key, capsule in cython_special.__pyx_capi__.items()
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", key)
        and _OF_DOUBLES.fullmatch(signature_of(capsule))
    )
