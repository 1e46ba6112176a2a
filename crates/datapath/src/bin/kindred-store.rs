fn main() -> std::process::ExitCode {
    datapath::store::main()
}
