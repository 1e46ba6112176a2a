//! Tokens for hosts and for users.
//!
//! Each token is shown only once, by the caller's `report`. If that fails, the token is taken back.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use protocol::identity::Identity;
use protocol::token::Token;

use super::Home;
use crate::api::{Error, User};
use crate::config::Config;
use crate::db::{Database, Users};
use crate::reasons::{InputError, NameKind};
use crate::records::Role;

const MAX_NAME_BYTES: usize = 64;

impl Home {
    /// Without an `address`, the host is told the one that the manager listens on.
    pub(crate) fn add_join_token(
        &self,
        address: Option<SocketAddr>,
        lifetime: Duration,
        report: impl FnOnce(&Token) -> Result<()>,
    ) -> Result<()> {
        let manager = self.identity()?.id();
        let address = match address {
            Some(address) => address,
            None => Config::load(&self.config())?.advertised(),
        };
        let token = Token { manager, address, identity: Identity::generate() };
        let members = self.open_database()?.members();
        members.add_token(token.identity.id(), lifetime)?;
        report(&token).inspect_err(|_| _ = members.remove_token(token.identity.id()))
    }

    fn open_users(&self) -> Result<Users> {
        self.require_cluster()?;
        Ok(self.open_database()?.users())
    }

    /// The schema must not change under a manager of an earlier release, which would go on writing rows in its own way.
    fn open_database(&self) -> Result<Database> {
        if !Database::needs_migration(&self.database())? {
            return Database::open(&self.database());
        }
        let _no_manager_meanwhile = self.lock().map_err(|_| Error::OtherRelease)?;
        Database::open(&self.database())
    }

    pub(crate) fn users(&self) -> Result<Vec<User>> {
        Ok(self.open_users()?.all()?.into_iter().map(User::from).collect())
    }

    pub(crate) fn add_user(
        &self,
        name: &str,
        role: Role,
        report: impl FnOnce(&str) -> Result<()>,
    ) -> Result<()> {
        let users = self.open_users()?;
        // With no space in it, a name cannot pass for "LOGIN as root" in the history.
        let is_plain = |c: char| c.is_alphanumeric() || ".-_@".contains(c);
        let is_valid = (1..=MAX_NAME_BYTES).contains(&name.len()) && name.chars().all(is_plain);
        ensure!(is_valid, InputError::InvalidUserName { max_bytes: MAX_NAME_BYTES });
        let secret: [u8; 32] = rand::random();
        let token = format!("kindred_{}", BASE64_URL_SAFE_NO_PAD.encode(secret));
        ensure!(users.add(name, role, &token)?, InputError::UserExists(name.to_owned()));
        report(&token).inspect_err(|_| _ = users.remove(name))
    }

    pub(crate) fn remove_user(&self, name: &str) -> Result<()> {
        let users = self.open_users()?;
        let known = users.all()?;
        if !users.remove(name)? {
            bail!(Error::unknown(
                NameKind::User,
                name,
                known.iter().map(|user| user.name.as_str())
            ));
        }
        Ok(())
    }
}
