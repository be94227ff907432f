//! The `tysem` command.

fn main() -> std::process::ExitCode {
    tysem::main()
}
