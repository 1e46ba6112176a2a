//! Parses XML within limits, and finds libvirt's elements in it.

use roxmltree::{Document, Node};

use super::error::{DefinitionError, MAX_NESTING};

pub(crate) fn parse_document(xml: &str) -> Result<Document<'_>, DefinitionError> {
    refuse_deep_nesting(xml)?;
    // Blank lines may stand before the root, but not before a declaration.
    let is_declared = xml.trim_start().starts_with("<?xml");
    Ok(Document::parse(if is_declared { xml.trim_start() } else { xml })?)
}

/// The parser recurses, so depth is bounded before it runs.
fn refuse_deep_nesting(xml: &str) -> Result<(), DefinitionError> {
    let mut depth: usize = 0;
    for token in xmlparser::Tokenizer::from(xml.trim_start()).map_while(Result::ok) {
        match token {
            xmlparser::Token::ElementEnd { end: xmlparser::ElementEnd::Open, .. } => depth += 1,
            xmlparser::Token::ElementEnd { end: xmlparser::ElementEnd::Close(..), .. } => {
                depth = depth.saturating_sub(1)
            }
            _ => {}
        }
        if depth > MAX_NESTING {
            return Err(DefinitionError::TooDeep);
        }
    }
    Ok(())
}

pub(crate) fn children<'a, 'x>(
    parent: Node<'a, 'x>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'x>> {
    parent
        .children()
        .filter(move |node| node.tag_name().name() == name && node.tag_name().namespace().is_none())
}

pub(crate) fn child<'a, 'x>(parent: Node<'a, 'x>, name: &'static str) -> Option<Node<'a, 'x>> {
    children(parent, name).next()
}

pub(crate) fn devices<'a, 'x>(
    domain: Node<'a, 'x>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'x>> {
    children(domain, "devices").flat_map(move |devices| children(devices, name))
}

pub(crate) fn child_attribute<'a>(
    parent: Node<'a, '_>,
    name: &'static str,
    attribute: &str,
) -> Option<&'a str> {
    child(parent, name)?.attribute(attribute)
}
