//! What the probes need to know about the running kernel.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

const BTF: &str = "/sys/kernel/btf/vmlinux";

pub(crate) fn check() -> Result<()> {
    ensure!(cfg!(target_arch = "x86_64"), "the probe works on x86-64 only");
    ensure!(
        rustix::process::geteuid().is_root(),
        "only root may watch block I/O; run kindred-guest as root"
    );
    ensure!(
        Path::new(BTF).exists(),
        "this kernel has no BTF ({BTF} is missing), and the probe cannot load without it. \
         Boot a kernel built with CONFIG_DEBUG_INFO_BTF=y, as those of Debian 12, Ubuntu 22.04 and RHEL 9 are"
    );
    Ok(())
}

/// The addresses of kernel symbols, in the order asked.
pub(crate) fn addresses(symbols: &[&str]) -> Result<Vec<u64>> {
    let listing =
        File::open("/proc/kallsyms").context("cannot read /proc/kallsyms; is /proc mounted?")?;
    find(BufReader::new(listing), symbols)
}

fn find(mut listing: impl BufRead, symbols: &[&str]) -> Result<Vec<u64>> {
    let mut found = vec![None; symbols.len()];
    let mut line = String::new();
    while found.contains(&None) && listing.read_line(&mut line)? > 0 {
        if let Some((address, name)) = line.trim_end().split_once(' ')
            && let Some(index) = symbols.iter().position(|symbol| name.get(2..) == Some(symbol))
        {
            found[index] = u64::from_str_radix(address, 16).ok();
        }
        line.clear();
    }
    let checked = found.into_iter().zip(symbols).map(|(address, symbol)| match address {
        Some(0) => bail!("the kernel hides its addresses; allow root to see them with `sysctl kernel.kptr_restrict=1`"),
        Some(address) => Ok(address),
        None => bail!("this kernel does not list {symbol}; the probe needs CONFIG_KALLSYMS_ALL and CONFIG_RANDOMIZE_MEMORY"),
    });
    checked.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hidden_and_missing_symbols_say_what_to_change() {
        let listing =
            b"00000000000000ff D base_of\n00000000000000a0 D base\n0000000000000000 t hidden\n"
                .as_slice();
        assert_eq!(find(listing, &["base", "base_of"]).unwrap(), [0xa0, 0xff]);
        assert!(find(listing, &["hidden"]).unwrap_err().to_string().contains("kptr_restrict"));
        assert!(
            find(listing, &["absent"]).unwrap_err().to_string().contains("CONFIG_KALLSYMS_ALL")
        );
    }
}
