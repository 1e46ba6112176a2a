fn main() -> std::process::ExitCode {
    datapath::cache::main()
}
