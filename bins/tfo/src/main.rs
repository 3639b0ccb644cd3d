//! `tfo`: Terraform across many modules as one shared service account.

fn main() -> std::process::ExitCode {
    tfo::tfo()
}
