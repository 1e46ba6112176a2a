//! Kindred's entries for single disks in a domain's `<metadata>`. libvirt keeps one entry for each namespace.

use roxmltree::{Document, Node};

use super::error::EditError;
use super::reader::{child, children};

pub(super) fn namespace(prefix: &str, target: &str) -> String {
    format!("{prefix}{}", target.replace(|c: char| !c.is_ascii_alphanumeric(), "-"))
}

pub(super) fn entry<'a, 'x>(
    domain: Node<'a, 'x>,
    prefix: &str,
    target: &str,
) -> Option<Node<'a, 'x>> {
    let namespace = namespace(prefix, target);
    let mut entries = children(domain, "metadata").flat_map(|metadata| metadata.children());
    entries.find(|node| node.tag_name().namespace() == Some(&namespace))
}

/// Puts `element` in place of the disk's entries with any of these prefixes. An empty one removes them.
pub(super) fn replace(
    xml: &str,
    prefixes: &[&str],
    target: &str,
    element: &str,
) -> Result<String, EditError> {
    let document = Document::parse(xml)?;
    let domain = document.root_element();
    let Some(metadata) = child(domain, "metadata") else {
        let start = domain.first_child().ok_or(EditError::EmptyDefinition)?.range().start;
        let added =
            if element.is_empty() { "" } else { &format!("<metadata>{element}</metadata>") };
        return Ok([&xml[..start], added, &xml[start..]].concat());
    };
    let old: Vec<Node> =
        prefixes.iter().filter_map(|prefix| entry(domain, prefix, target)).collect();
    let others = metadata.children().filter(|node| !old.contains(node));
    let content: String = others.map(|node| &xml[node.range()]).chain([element]).collect();
    // Its start tag may declare the namespaces of other programs' entries.
    let start_tag = match metadata.first_child() {
        Some(first) => &xml[metadata.range().start..first.range().start],
        None => "<metadata>",
    };
    let new =
        if content.trim().is_empty() { "" } else { &format!("{start_tag}{content}</metadata>") };
    Ok([&xml[..metadata.range().start], new, &xml[metadata.range().end..]].concat())
}
