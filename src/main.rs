//! The `dstore` binary.

/// Buffers are mostly freed on another thread than made them, which the system allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    dstore::run_command_line()
}
