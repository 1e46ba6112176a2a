//! Compiles the eBPF probes. They are C because eBPF in Rust needs a nightly compiler and has no CO-RE.

use std::env;
use std::path::PathBuf;
use std::process::Command;

fn main() -> Result<(), String> {
    println!("cargo::rerun-if-changed=probe");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("cargo did not set OUT_DIR")?);
    for probe in ["sample", "record"] {
        let status = Command::new(&clang)
            .args([
                "-target",
                "bpf",
                "-O2",
                "-g",
                "-Wall",
                "-Wextra",
                "-Wno-unused-parameter",
                "-Werror",
            ])
            .args([
                "-fdebug-compilation-dir=.",
                "-idirafter",
                "/usr/include/x86_64-linux-gnu",
                "-c",
            ])
            .arg(format!("probe/{probe}.c"))
            .arg("-o")
            .arg(out.join(format!("{probe}.o")))
            .status()
            .map_err(|error| format!("cannot run {clang}: {error}; scripts/setup installs it"))?;
        if !status.success() {
            return Err(format!(
                "probe/{probe}.c did not compile; it needs libbpf-dev, which scripts/setup installs"
            ));
        }
    }
    Ok(())
}
