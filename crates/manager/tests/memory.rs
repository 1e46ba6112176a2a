//! Input within the limits on size is read or refused, however little memory there is. It never aborts the program.

use std::fs;
use std::process::Command;

use anyhow::Result;

/// Returns the exit status and the complaint.
fn run_capped(mib: u64, arguments: &str, input: &str) -> Result<(Option<i32>, String)> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, input)?;
    let line = format!("ulimit -v {} -t 120; exec \"$0\" {arguments} \"$1\" >/dev/null", mib << 10);
    let mut shell = Command::new("bash");
    let result =
        shell.args(["-c", &line, env!("CARGO_BIN_EXE_kindred")]).arg(file.path()).output()?;
    Ok((result.status.code(), String::from_utf8_lossy(&result.stderr).chars().take(400).collect()))
}

fn repeated(start: &str, piece: &str, mib: usize, end: &str) -> String {
    [start, &piece.repeat((mib << 20) / piece.len()), end].concat()
}

#[test]
fn a_long_toml_list_is_refused_under_four_gigabytes() -> Result<()> {
    let (status, said) = run_capped(3815, "plan --snapshot", &repeated("vms = [", "1,", 58, "]"))?;
    assert!(status == Some(2) && said.contains("the same in JSON takes far less"), "{said}");
    Ok(())
}

#[test]
fn what_is_small_in_a_file_and_large_in_memory_is_refused() -> Result<()> {
    for (start, piece, mib, end, complaint) in [
        ("vms = [", "{a=1},", 6, "]", "of memory"),
        ("vms = [", "{a.a.a.a.a.a.a.a=1},", 2, "]", "of memory"),
        ("vms = [", "[[[[1]]]],", 6, "]", "of memory"),
        ("", "[[vms]]\na=1\n", 10, "", "of memory"),
        ("a=1", "\n", 20, "", "of memory"),
        ("{\"vms\":[", r#"{"name":"a","memory":1,"vcpus":1},"#, 40, "]}", "of memory"),
        ("{\"sharing\":[{\"vms\":[", "\"a\",", 64, "]}]}", "of memory"),
        ("{\"vms\":\"", "\u{7f}", 48, "\"}", "limit of 1 MiB"),
    ] {
        let (status, said) = run_capped(700, "plan --snapshot", &repeated(start, piece, mib, end))?;
        assert!(status == Some(2) && said.contains(complaint), "{piece}: {status:?}, {said}");
    }
    Ok(())
}

#[test]
fn a_snapshot_that_fits_is_planned_under_the_same_cap() -> Result<()> {
    let vm = |n| {
        format!("[[vms]]\nname = 'v{n}'\nmemory = 4096\nvcpus = 1\nhost = 'h'\nstate = 'stopped'\n")
    };
    let vms: String = (0..20_000).map(vm).collect();
    let snapshot = format!("[[hosts]]\nname = 'h'\nmemory = '1 TiB'\ncpus = 64\n{vms}");
    assert_eq!(run_capped(700, "plan --snapshot", &snapshot)?, (Some(0), String::new()));
    Ok(())
}

#[test]
fn an_exact_curve_that_outgrows_the_memory_points_to_the_sampled_one() -> Result<()> {
    let request = |n: u64| format!("{n},h,0,Read,{},{},1\n", n << 32, 1u64 << 32);
    let trace: String = (1..=32).map(request).collect();
    let (status, said) = run_capped(400, "trace --cache-blocks 1", &trace)?;
    assert!(status == Some(2) && said.contains("--sampled has no limit"), "{status:?}, {said}");
    Ok(())
}
