//! Writes single elements. Edits put them into the text that libvirt gave, and leave the rest as it is.

use roxmltree::Node;

pub(crate) fn escape(text: &str) -> String {
    let entity = |c: char| {
        if "&<>'\"\t\n\r".contains(c) { format!("&#{};", u32::from(c)) } else { c.to_string() }
    };
    text.chars().map(entity).collect()
}

/// The node as it stands in its document.
pub(super) fn text_of<'x>(node: Node<'_, 'x>) -> &'x str {
    &node.document().input_text()[node.range()]
}

/// Writes the element again with this content. Each of `changes` sets an attribute or, with `None`, removes it.
pub(super) fn element(node: Node, changes: &[(&str, Option<&str>)], content: &str) -> String {
    let kept = node
        .attributes()
        .filter(|old| changes.iter().all(|(name, _)| *name != old.name()))
        .map(|old| (old.name(), old.value()));
    let all = kept.chain(changes.iter().filter_map(|&(name, value)| Some((name, value?))));
    tag(node.tag_name().name(), all, content)
}

pub(crate) fn tag<'a>(
    name: &str,
    attributes: impl Iterator<Item = (&'a str, &'a str)>,
    content: &str,
) -> String {
    let attributes: String =
        attributes.map(|(name, value)| format!(" {name}='{}'", escape(value))).collect();
    format!("<{name}{attributes}>{content}</{name}>")
}
