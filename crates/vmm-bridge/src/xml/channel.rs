//! The `<channel>` device through which a guest's agent reports.

use model::inventory::CHANNEL_NAME;
use roxmltree::{Document, Node};

use super::error::EditError;
use super::reader::{child, child_attribute, devices};

/// The path that libvirt would choose on Xen has the VM's name in it, and a long one keeps the VM from starting.
const CONSOLE_SOCKET_PREFIX: &str = "/run/kindred-channel-";

/// For QEMU. libvirt chooses the socket's path.
pub(crate) fn virtio_port() -> String {
    channel_element("virtio", "")
}

pub(crate) fn xen_console(uuid: &str) -> String {
    channel_element("xen", &format!(" path='{CONSOLE_SOCKET_PREFIX}{uuid}'"))
}

fn channel_element(kind: &str, path_attribute: &str) -> String {
    format!(
        "<channel type='unix'><source mode='bind'{path_attribute}/><target type='{kind}' name='{CHANNEL_NAME}'/></channel>"
    )
}

fn find<'a, 'x>(domain: Node<'a, 'x>) -> Option<Node<'a, 'x>> {
    devices(domain, "channel")
        .find(|node| child_attribute(*node, "target", "name") == Some(CHANNEL_NAME))
}

/// A copy of a definition still names the socket of the VM that it was made from, and so has no channel of its own.
pub(super) fn own_channel<'a, 'x>(domain: Node<'a, 'x>, uuid: &str) -> Option<Node<'a, 'x>> {
    let channel = find(domain)?;
    let socket = child_attribute(channel, "source", "path");
    let owner = socket.and_then(|socket| socket.strip_prefix(CONSOLE_SOCKET_PREFIX));
    owner.is_none_or(|owner| owner.eq_ignore_ascii_case(uuid)).then_some(channel)
}

/// Adds the channel to a definition, or replaces the one that it has.
pub(crate) fn with_channel(xml: &str, channel: &str) -> Result<String, EditError> {
    let document = Document::parse(xml)?;
    let domain = document.root_element();
    let (parent, added) = match child(domain, "devices") {
        Some(devices) => (devices, channel.to_owned()),
        None => (domain, format!("<devices>{channel}</devices>")),
    };
    let replaced = match find(domain) {
        Some(old) => old.range(),
        None => {
            let end = parent.last_child().ok_or(EditError::EmptyDefinition)?.range().end;
            end..end
        }
    };
    Ok([&xml[..replaced.start], &added, &xml[replaced.end..]].concat())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Definition;

    #[test]
    fn a_clone_has_no_channel_until_it_gets_a_socket_of_its_own() {
        let socket = |xml: &str| Definition::parse(xml).unwrap().channel_socket;
        let first = with_channel("<domain><uuid>a</uuid></domain>", &xen_console("a")).unwrap();
        assert_eq!(socket(&first), Some("/run/kindred-channel-a".into()));
        let clone = first.replace("<uuid>a", "<uuid>b");
        assert_eq!((socket(&clone), Definition::parse(&clone).unwrap().has_channel), (None, false));
        let enrolled = with_channel(&clone, &xen_console("b")).unwrap();
        assert_eq!(socket(&enrolled), Some("/run/kindred-channel-b".into()));
        assert_eq!(enrolled.matches("<channel").count(), 1);
    }
}
