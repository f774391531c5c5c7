//! The `dstore` binary.

fn main() -> std::process::ExitCode {
    dstore::run_command_line()
}
