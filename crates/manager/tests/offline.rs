//! The commands that need no manager, through the real program.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// The exit status, standard output and standard error.
fn kindred(line: &str, input: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_kindred"));
    command
        .args(line.split(' '))
        .current_dir(CHECKOUT)
        .env("KINDRED_DIR", "no-such-folder")
        .env_remove("CLICOLOR_FORCE");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .expect("it starts");
    child.stdin.take().expect("a pipe").write_all(input.as_bytes()).ok();
    let result = child.wait_with_output().expect("it ends");
    let [stdout, stderr] =
        [result.stdout, result.stderr].map(|bytes| String::from_utf8(bytes).expect("UTF-8"));
    (result.status.code().expect("it exits"), stdout, stderr)
}

fn json(line: &str, input: &str) -> Value {
    serde_json::from_str(&kindred(&format!("{line} --json"), input).1).expect("JSON")
}

#[test]
fn the_examples_in_the_docs_print_what_the_docs_show() {
    let mut examples = 0;
    for page in ["README.md", "docs/planning.md", "docs/storage.md", "docs/quotas.md"] {
        let text = std::fs::read_to_string(Path::new(CHECKOUT).join(page)).unwrap();
        for block in text.split("```console\n$ kindred ").skip(1) {
            let (line, shown) = block.split("```").next().unwrap().split_once('\n').unwrap();
            assert_eq!(kindred(line, ""), (0, shown.to_owned(), String::new()), "{page}: {line}");
            examples += 1;
        }
    }
    assert!(examples >= 2);
}

#[test]
fn a_plan_has_its_promised_keys() {
    let snapshot = r#"{"hosts": [{"name": "h1", "memory": "8G", "cpus": 4}], "vms": [{"name": "a", "memory": "1G", "vcpus": 1},
                                                                                     {"name": "b", "memory": "9G", "vcpus": 1}]}"#;
    let plan = json("plan --snapshot -", snapshot);
    assert_eq!(
        plan["moves"],
        json!([{
            "vm": "a", "from": null, "to": "h1",
            "reason": "needs a host, and fits there", "code": "first_placement",
        }])
    );
    assert_eq!(
        plan["unmet"],
        json!([{
            "subject": "b", "about": {"vm": "b"},
            "reason": "has no host: 1 host lacks memory", "code": "no_host",
        }])
    );
    assert_eq!(
        [&plan["disk_moves"], &plan["saved_bytes_per_epoch"], &plan["moved_bytes"]],
        [&json!([]), &json!(0), &json!(0)]
    );
    assert_eq!(
        kindred("plan --snapshot -", r#"{"hosts": [], "vms": []}"#),
        (0, "Plan: no moves.\n".into(), String::new())
    );
}

#[test]
fn place_says_where_and_why() {
    // Both caches hold all that is read, so only the new VM's first reads tell the hosts apart.
    let snapshot = r#"{"hosts": [{"name": "h1", "memory": "8G", "cpus": 4, "cache_size": "1G"},
                                 {"name": "h2", "memory": "8G", "cpus": 4, "cache_size": "1G"}],
                       "vms": [{"name": "a", "host": "h1", "memory": "1G", "vcpus": 1, "image": "gold"}],
                       "sharing": [{"vms": ["a"], "blocks": 1000}]}"#;
    let without_image = snapshot.replace(r#", "image": "gold""#, "");
    for (options, snapshot, answer) in [
        ("--memory 1G", snapshot, "Put the new VM on h2: it fits there.\n"),
        (
            "--memory 1G --image gold --name b",
            snapshot,
            "Put b on h1: it has the same image as a.\n",
        ),
        ("--like a", &without_image, "Put the new VM on h1: it reads 100% the same as a.\n"),
    ] {
        assert_eq!(kindred(&format!("place --snapshot - {options}"), snapshot).1, answer);
    }
    let (status, _, complaint) = kindred("place", "");
    assert!(status == 2 && complaint.contains("--like <NAME>|--memory <SIZE>"), "{complaint}");
}

#[test]
fn inspect_has_its_promised_keys() {
    let domain = "<domain type='lxc'><name>a</name><memory>1024</memory><devices><disk><target dev='vda'/></disk></devices></domain>";
    let seen = json("inspect -", domain);
    assert_eq!(
        [&seen["name"], &seen["memory_bytes"], &seen["vcpus"]],
        [&json!("a"), &json!(1 << 20), &json!(1)]
    );
    assert_eq!(
        [&seen["disks"][0]["target"], &seen["immovable"]],
        [&json!("vda"), &json!(["it is a container"])]
    );
}

#[test]
fn bad_input_exits_with_2_and_a_failure_with_1() {
    for (line, input, status, message) in [
        (
            "plan --snapshot -",
            "hosts = []\nvm = []",
            2,
            "error: standard input: line 2, vm: unknown key \"vm\"; did you mean \"vms\"?\n",
        ),
        (
            "plan --snapshot absent.json",
            "",
            2,
            "error: cannot read absent.json: No such file or directory (os error 2)\n",
        ),
        (
            "inspect -",
            "<pool/>",
            2,
            "error: standard input: the root element is <pool>, not <domain>; `virsh dumpxml VM` prints a domain\n",
        ),
        (
            "status",
            "",
            1,
            "error: no-such-folder holds no cluster; create one with `kindred init`, or name another folder with --dir\n",
        ),
    ] {
        assert_eq!(kindred(line, input), (status, String::new(), message.to_owned()));
    }
}

#[test]
fn a_mistake_that_only_the_whole_file_shows_has_its_line_too() {
    let hosts = "hosts = [{name = 'host1', memory = '8G', cpus = 4}]";
    let snapshot = format!(
        "{hosts}\r\n\r\n[[vms]]\r\nname = 'a'\r\nHost = 'hots1'\r\nmemory = 1\r\nvcpus = 1"
    );
    assert_eq!(
        kindred("plan --snapshot -", &snapshot).2,
        "error: standard input: line 5, vms[0].host: unknown host \"hots1\"; did you mean \"host1\"?\n"
    );
}

#[test]
fn closed_pipes_end_a_command_quietly() {
    for (line, status) in
        [("plan --snapshot examples/cluster.toml", 0), ("--help", 0), ("plan --snapshot absent", 2)]
    {
        let closed = || std::io::pipe().expect("a pipe").1;
        let mut command = Command::new(env!("CARGO_BIN_EXE_kindred"));
        command.args(line.split(' ')).current_dir(CHECKOUT).stdout(closed()).stderr(closed());
        assert_eq!(command.status().expect("it runs").code(), Some(status), "{line}");
    }
}

#[test]
fn names_cannot_steer_the_terminal() {
    let snapshot = r#"{"hosts": [{"name": "h\u001b[2J", "memory": "8G", "cpus": 4, "state": "maintenance"}],
                       "vms": [{"name": "a\u001b[2J", "host": "h\u001b[2J", "memory": "1G", "vcpus": 1, "immovable": "\u001b[2J"}],
                       "sharing": [{"vms": ["a\u001b[2J"], "blocks": 1}]}"#;
    for line in ["plan --snapshot -", "sharing --snapshot -"] {
        let (status, printed, _) = kindred(line, snapshot);
        assert!(
            status == 0 && printed.contains("a\\u{1b}[2J") && !printed.contains('\x1b'),
            "{printed}"
        );
    }
    assert_eq!(json("plan --snapshot -", snapshot)["unmet"][0]["subject"], "a\x1b[2J");
}

#[test]
fn a_trace_gives_its_miss_ratios_in_the_order_asked() {
    let described = json("trace - --cache-blocks 3,1,2", "1\n2\n1\n3\n2\n2\n1\n4\n");
    assert_eq!(
        [&described["miss_ratios"], &described["sampled_miss_ratios"]],
        [&json!([0.5, 0.875, 0.75]); 2]
    );
    assert_eq!(kindred("trace - --cache-blocks 0", "1\n").0, 2);
    let Some(data) = std::env::var_os("KINDRED_PUBLIC_DATA") else {
        return eprintln!("skipped the published counts: KINDRED_PUBLIC_DATA is not set");
    };
    let trace =
        std::fs::read_to_string(Path::new(&data).join("traces/cloudPhysicsIO.txt")).unwrap();
    let described = json("trace - --cache-blocks 128,256,384,512,640,768,896,1024", &trace);
    let misses: Vec<f64> = described["miss_ratios"]
        .as_array()
        .unwrap()
        .iter()
        .map(|ratio| (ratio.as_f64().unwrap() * 113_872.0).round())
        .collect();
    assert_eq!(misses, [99411, 96397, 95652, 95370, 95182, 94997, 94891, 94816].map(f64::from));
}
