fn main() -> std::process::ExitCode {
    dom0_node::main()
}
