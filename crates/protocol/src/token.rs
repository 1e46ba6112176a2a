//! A join token: where the manager is, who it is, and a one-time identity that it will let in.
//!
//! The manager keeps only the public half of that identity, and refuses every other stranger's connection.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use libp2p::PeerId;
use serde::{Deserialize, Serialize};

use crate::codec::{self, CodecError, Message};
use crate::identity::Identity;

const PREFIX: &str = "kindred-";

#[derive(Clone, Serialize, Deserialize)]
pub struct Token {
    pub manager: PeerId,
    pub address: SocketAddr,
    pub identity: Identity,
}

impl Message for Token {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = 256;
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TokenError {
    #[error(
        "this is not a whole Kindred token; copy the full line that `kindred token` prints on the manager"
    )]
    Damaged,
    #[error("this token comes from a newer Kindred; upgrade this host")]
    Newer,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = codec::encode_checked(self).map_err(|_| fmt::Error)?;
        write!(f, "{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Token {
    type Err = TokenError;

    fn from_str(text: &str) -> Result<Self, TokenError> {
        // A mail program or a terminal may have folded the line.
        let text: String = text.split_whitespace().collect();
        let bytes =
            text.strip_prefix(PREFIX).and_then(|rest| BASE64_URL_SAFE_NO_PAD.decode(rest).ok());
        codec::decode_checked(&bytes.unwrap_or_default()).map_err(|error| match error {
            CodecError::Version { .. } => TokenError::Newer,
            _ => TokenError::Damaged,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_survives_folding_and_no_other_change() {
        let token = Token {
            manager: Identity::generate().id(),
            address: "[::1]:7420".parse().unwrap(),
            identity: Identity::generate(),
        };
        let text = token.to_string();
        let read: Token = format!(" {}\r\n{}\n", &text[..50], &text[50..]).parse().unwrap();
        assert_eq!(
            (read.manager, read.address, read.identity.id()),
            (token.manager, token.address, token.identity.id())
        );
        for cut in 0..text.len() {
            assert_eq!(
                format!("{}{}", &text[..cut], &text[cut + 1..]).parse::<Token>().err(),
                Some(TokenError::Damaged)
            );
        }
    }
}
