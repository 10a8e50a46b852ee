fn main() -> std::process::ExitCode {
    airs_extproc::cli::main()
}
