fn main() -> std::process::ExitCode {
    regenfs::cli::main()
}
