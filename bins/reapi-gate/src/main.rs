//! The `reapi-gate` command.

fn main() -> std::process::ExitCode {
    reapi_gate::main()
}
