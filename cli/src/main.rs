//! The `smr` binary.

fn main() -> std::process::ExitCode {
    smr_cli::main()
}
