//! `tfo-plan`: the same as `tfo plan`.

fn main() -> std::process::ExitCode {
    tfo::tfo_plan()
}
