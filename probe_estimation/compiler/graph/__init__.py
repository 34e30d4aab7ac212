"""The form of a traced program. `tracing` writes it, and `lowering` prints it as LLVM or as C."""
