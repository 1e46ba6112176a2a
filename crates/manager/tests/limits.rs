//! Input past each documented limit is refused, by the real program under a cap on memory and CPU time.

use std::process::Command;

/// `input` is a shell command that may print without end.
#[track_caller]
fn assert_refused(input: &str, arguments: &str, complaint: &str) {
    let line = format!("ulimit -v 1500000 -t 60; {input} | \"$0\" {arguments}");
    let folder = tempfile::tempdir().expect("a folder");
    let mut shell = Command::new("bash");
    shell.args(["-c", &line, env!("CARGO_BIN_EXE_kindred")]).env("KINDRED_DIR", folder.path());
    let result = shell.output().expect("it runs");
    let said = String::from_utf8_lossy(&result.stderr);
    assert!(
        result.status.code() == Some(2) && said.contains(complaint),
        "{line}: {}, {said:.400}",
        result.status
    );
}

#[test]
fn endless_files_are_refused() {
    assert_refused("yes ' '", "plan --snapshot -", "limit of 256 MiB");
    assert_refused("yes ' '", "inspect -", "limit of 10 MiB");
    assert_refused("yes 7 | tr -d '\\n'", "trace -", "limit of 1 MiB");
    assert_refused("yes 7 | tr -d '\\n' | gzip -1", "trace -", "limit of 1 MiB");
    assert_refused(
        r#""$0" init >/dev/null; ln -sf /dev/zero "$KINDRED_DIR/kindred.toml"; true"#,
        "token",
        "limit of 16 MiB",
    );
}

#[test]
fn too_many_too_large_and_too_deep_are_refused() {
    let list = |key: &str, count: u32, rest: &str| {
        let others = ["hosts", "vms"]
            .into_iter()
            .filter(|other| *other != key)
            .map(|other| format!(r#""{other}":[],"#));
        format!(
            r#"{{ echo '{{{}"{key}":['; seq -s, -f '{{"name":"n%.0f",{rest}}}' {count}; echo ']}}'; }}"#,
            others.collect::<String>()
        )
    };
    for (input, complaint) in [
        (list("hosts", 20_001, r#""memory":1,"cpus":1"#), "limit of 20000"),
        (list("datastores", 20_001, r#""capacity":1"#), "limit of 20000"),
        (list("vms", 200_001, r#""memory":1,"vcpus":1"#), "limit of 200000"),
        (list("disks", 1_000_001, r#""size":1"#), "limit of 1000000"),
        (list("vms", 1, r#""memory":"65 TiB","vcpus":1"#), "limit of 64 TiB"),
        (list("disks", 1, r#""size":"5 PiB""#), "limit of 4 PiB"),
        (list("disks", 1, &format!(r#""size":1,"vm":"{}""#, "x".repeat(513))), "1 to 512 bytes"),
        (r#"{ echo '{"version":'; yes [ | head -1000000; }"#.to_owned(), "expected a whole number"),
    ] {
        assert_refused(&input, "plan --snapshot -", complaint);
    }
    assert_refused("yes '<a>' | head -1000000", "inspect -", "limit of 300");
    assert_refused("echo 1,h,0,Read,0,4294967297,1", "trace -", "limit of 4 GiB");
}
