"""Formula trees to machine code. The only user of llvmlite and of numba's internals."""
