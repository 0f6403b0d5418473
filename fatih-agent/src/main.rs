//! The `fatih` command.

fn main() -> std::process::ExitCode {
    fatih_agent::main(None)
}
