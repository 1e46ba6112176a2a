//! Real qcow2 headers beside the chains that definitions pin. libvirt's test driver stands in where one is needed.

use std::fs;
use std::ops::ControlFlow;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use model::VmId;
use tempfile::TempDir;
use virt::connect::Connect;
use vmm_bridge::{Correction, Hypervisor, LibvirtError, WrongBase, check_backing_chains};

const HOST: &str = "test:///default";
const OURS: &str = "image='gold' pinned_layers='1'";
const RELEASED: &str = "";

/// A folder with the raw images `gold` and `new`, and a VM whose disk is `top`.
struct Images {
    folder: TempDir,
    vm: VmId,
}

impl Images {
    fn new(number: u128) -> Self {
        let images = Self { folder: tempfile::tempdir().expect("a folder"), vm: number.into() };
        for name in ["gold", "new"] {
            fs::write(images.path(name), [0; 512]).expect("an image");
        }
        images
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn socket(&self) -> String {
        format!("{}/{}.sock", self.folder.path().display(), self.vm)
    }

    fn overlay(&self, name: &str, options: &[&str]) {
        let mut command = Command::new("qemu-img");
        command.args(["create", "-q", "-u", "-f", "qcow2"]).args(options);
        assert!(command.arg(self.path(name)).arg("1M").status().expect("qemu-img").success());
    }

    fn top_on(&self, base: &str) {
        self.overlay("top", &["-F", "raw", "-b", base]);
    }

    /// `top` lies on `middle` if there is one, and that on the cache in place of `base`.
    fn xml(&self, record: &str, middle: Option<&str>, base: &str) -> String {
        let (vm, top, base) = (self.vm, self.path("top"), self.path(base));
        let mut chain = format!(
            "<backingStore type='network'><format type='raw'/><source protocol='nbd' name='gold'>
             <host transport='unix' socket='{}'/></source><backingStore/></backingStore>",
            self.socket()
        );
        if let Some(middle) = middle.map(|name| self.path(name)) {
            chain = format!(
                "<backingStore type='file'><format type='qcow2'/><source file={middle:?}/>{chain}</backingStore>"
            );
        }
        format!(
            "<domain type='test'><name>{vm}</name><uuid>{vm}</uuid><memory>1024</memory><os><type>hvm</type></os>
             <metadata><k:original xmlns:k='urn:kindred:disk:1:vda' type='file' {record}>&lt;source file={base:?}/></k:original></metadata>
             <devices><disk type='file'><driver type='qcow2' error_policy='stop'/><source file={top:?}/>{chain}<target dev='vda'/></disk></devices></domain>"
        )
    }

    fn hypervisor(&self) -> Hypervisor {
        Hypervisor::new(HOST.to_owned()).with_storage(Vec::new(), self.folder.path().to_owned())
    }

    /// Returns the definition after it.
    fn detach(&self, is_same_content: bool) -> Result<String, LibvirtError> {
        let vm = self.vm;
        self.hypervisor().change(vm, move |session| {
            let checked = if is_same_content {
                Ok(ControlFlow::<()>::Continue(()))
            } else {
                Err("they differ".into())
            };
            assert!(session.detach(vm, "vda", |_, _| checked)?.is_continue());
            session.saved_definition(vm)
        })
    }
}

#[test]
fn a_start_is_refused_only_where_a_header_is_known_to_name_another_base() {
    let images = Images::new(1);
    let is_refused = |record| check_backing_chains(&images.xml(record, None, "gold")).is_err();
    symlink("gold", images.path("link")).unwrap();
    let on_cache = |image: &str| format!("nbd+unix:///{image}?socket={}", images.socket());
    for (base, if_ours, if_released) in [
        ("gold", false, false),
        ("./link", false, false),
        (images.path("gold").to_str().unwrap(), false, false),
        (&on_cache("gold"), false, false),
        (r#"json:{"driver":"null-co"}"#, false, false),
        ("new", true, true),
        (&on_cache("new"), true, true),
        ("nbd://server.invalid/gold", true, true),
        ("moved/away", true, false),
    ] {
        images.top_on(base);
        assert_eq!([is_refused(OURS), is_refused(RELEASED)], [if_ours, if_released], "{base}");
        assert!(!is_refused("pinned_layers='0'"), "the operator's own pin overrides {base}");
    }

    images.overlay("top", &["-o", "compat=0.10", "-F", "raw", "-b", "new"]);
    assert!(is_refused(OURS));
    let whole = fs::read(images.path("top")).unwrap();
    for length in [0, 3, 20, 72, 90] {
        fs::write(images.path("top"), &whole[..length]).unwrap();
        assert!(!is_refused(OURS), "{length}");
    }
    fs::remove_file(images.path("top")).unwrap();
    assert!(!is_refused(OURS));
    assert!(Command::new("mkfifo").arg(images.path("top")).status().unwrap().success());
    assert!(!is_refused(OURS));
    for nonsense in ["", "<domain", &"<a>".repeat(100_000)] {
        assert_eq!(check_backing_chains(nonsense), Ok(()));
    }
}

#[test]
fn every_pinned_layer_counts_and_so_does_a_link_that_points_elsewhere() {
    let images = Images::new(2);
    let check = |layers: usize| {
        check_backing_chains(&images.xml(&format!("pinned_layers='{layers}'"), Some("mid"), "gold"))
    };
    images.overlay("mid", &["-F", "raw", "-b", "gold"]);
    images.overlay("top", &["-F", "qcow2", "-b", "mid"]);
    assert_eq!(check(2), Ok(()));
    images.overlay("top", &[]);
    assert!(matches!(check(2), Err(WrongBase::NoBackingFile { .. })));
    assert_eq!(check(1), Ok(()), "a snapshot has pinned that layer, as it does without the cache");
    images.overlay("mid", &["-F", "raw", "-b", "new"]);
    assert!(matches!(check(1), Err(WrongBase::OtherBackingFile { .. })));

    images.top_on("current");
    let xml = images.xml(&format!("{OURS} real_path={:?}", images.path("gold")), None, "current");
    for (end, is_refused) in [("gold", false), ("new", true)] {
        fs::remove_file(images.path("current")).ok();
        symlink(end, images.path("current")).unwrap();
        assert_eq!(check_backing_chains(&xml).is_err(), is_refused, "{end}");
    }
}

#[test]
fn a_pin_of_the_release_goes_only_where_that_is_safe() {
    let (images, connection) = (Images::new(3), Connect::open(Some(HOST)).unwrap());
    let attach_on = |base: &str| {
        images.top_on(base);
        connection.define_domain_xml(&images.xml(RELEASED, None, "gold")).unwrap();
    };
    let is_pinned = |xml: String| xml.contains("<backingStore");
    attach_on("gold");
    assert!(!is_pinned(images.detach(true).unwrap()));
    attach_on("moved/away");
    assert!(is_pinned(images.detach(true).unwrap()));
    attach_on(&format!("nbd+unix:///gold?socket={}", images.socket()));
    assert!(is_pinned(images.detach(true).unwrap()));

    attach_on("new");
    let refusal = images.detach(false).unwrap_err().to_string();
    assert!(refusal.contains("did not record whether you pinned"), "{refusal}");
    assert!(!is_pinned(images.detach(true).unwrap()));

    // Once the node has seen the two agree, there is no doubt.
    attach_on("gold");
    let corrected = images.hypervisor().correct_definitions().unwrap().remove(0);
    assert_eq!(corrected.outcome.unwrap(), [Correction::PinRecorded { disk: "vda".to_owned() }]);
    assert!(images.hypervisor().correct_definitions().unwrap().is_empty());
    images.top_on("new");
    assert!(!is_pinned(images.detach(false).unwrap()));
}
