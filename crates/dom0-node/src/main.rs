fn main() {
    dom0_node::main()
}
