//! The manager and the nodes of a site, set up and used as an operator would.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use model::inventory::Driver;
use rustix::process::Signal;
use serde_json::Value;

use super::{CACHE_SOCKET, Site, VOLUMES};
use crate::machines::host::Host;
use crate::machines::sandbox::HUB;
use crate::support::programs::output;
use crate::support::wait::{wait_for, wait_for_answer};

/// Runs a command and returns its output. The demo passes one that also shows the line.
pub type CommandRunner<'a> = &'a (dyn Fn(&str, &mut Command) -> Result<String> + Sync);

pub fn run_quietly(_line: &str, command: &mut Command) -> Result<String> {
    output(command)
}

impl Site {
    pub(crate) fn manager_dir(&self) -> PathBuf {
        self.sandbox.folder().join("manager")
    }

    pub fn kindred(&self, arguments: &[&str]) -> Result<Command> {
        let mut command = Command::new(self.program("kindred")?);
        command.env("KINDRED_DIR", self.manager_dir()).args(arguments);
        Ok(command)
    }

    pub fn run_kindred(&self, runner: CommandRunner, line: &str) -> Result<String> {
        runner(&format!("kindred {line}"), &mut self.kindred(&line.split(' ').collect::<Vec<_>>())?)
    }

    pub fn json(&self, line: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.run_kindred(&run_quietly, &format!("{line} --json"))?)?)
    }

    /// Sets manager and nodes up as an operator would. `host_settings` go into each host's part of kindred.toml.
    pub fn install_kindred(&self, runner: CommandRunner, host_settings: &str) -> Result<()> {
        let listen = format!("{HUB}:7420");
        self.run_kindred(runner, &format!("init --listen {listen}"))?;
        let mut settings = format!(
            "listen = \"{listen}\"\nepoch_seconds = {}\n{}\n",
            self.epoch_seconds, self.settings
        );
        settings += &self.policy;
        for host @ Host { name, address, driver, .. } in &self.hosts {
            // The QEMU hosts are all this one machine.
            let reserved =
                if *driver == Driver::Xen { 0 } else { (host.memory()? - self.host_memory).get() };
            settings += &format!(
                "\n[hosts.{name}]\nmigration_uri = \"qemu+tcp://{address}/system\"\nreserved_memory = {reserved}\n{host_settings}\n"
            );
        }
        fs::write(self.manager_dir().join("kindred.toml"), settings)?;
        self.restart("manager")?;
        for host in &self.hosts {
            let token = self.run_kindred(&run_quietly, "token")?;
            let shared = self
                .shared_folders
                .iter()
                .map(|folder| format!("--shared-path={}", folder.display()))
                .chain((host.driver == Driver::Xen).then(|| format!("--shared-path={VOLUMES}")));
            let line = format!(
                "kindred-node join \"$TOKEN\" --cache-socket {CACHE_SOCKET}    # on {}, with `kindred token`",
                host.name
            );
            runner(
                &line,
                self.node(host)?
                    .args(["join", &token, "--cache-socket", CACHE_SOCKET])
                    .args(shared),
            )?;
            self.restart(&host.name)?;
        }
        self.wait_for_status("hosts", |host| host["state"] == "online")
    }

    fn node(&self, host: &Host) -> Result<Command> {
        let mut command = host.machine.command(self.program("kindred-node")?);
        command.arg("--dir").arg(host.folder.join("node"));
        Ok(command)
    }

    /// `name` is "manager", or a host's name for that host's node.
    pub fn kill(&self, name: &str) -> Result<()> {
        self.end(name, Signal::KILL)
    }

    pub fn stop(&self, name: &str) -> Result<()> {
        self.end(name, Signal::TERM)
    }

    fn end(&self, name: &str, signal: Signal) -> Result<()> {
        let daemon = self.daemons.lock().remove(name);
        daemon.map_or(Ok(()), |daemon| daemon.end(signal))
    }

    /// Kills it first, if it runs.
    pub fn restart(&self, name: &str) -> Result<()> {
        self.kill(name)?;
        let hub = self.sandbox.hub();
        let daemon = match self.hosts.iter().find(|host| host.name == name) {
            Some(host) => {
                host.machine.spawn(&format!("{name}-node"), self.node(host)?.arg("serve"))?
            }
            None => hub.spawn(
                name,
                hub.command(self.program("kindred")?)
                    .arg("serve")
                    .env("KINDRED_DIR", self.manager_dir()),
            )?,
        };
        self.daemons.lock().insert(name.to_owned(), daemon);
        wait_for("the manager", || self.json("history")).map(drop)
    }

    /// Waits until every entry of that list of `kindred status` holds.
    pub fn wait_for_status(&self, list: &str, holds: impl Fn(&Value) -> bool) -> Result<()> {
        let ask = || {
            std::thread::sleep(std::time::Duration::from_millis(500));
            self.json("status")
        };
        let all_hold = |entries: &Vec<Value>| !entries.is_empty() && entries.iter().all(&holds);
        wait_for_answer(list, ask, |status| status[list].as_array().is_some_and(all_hold)).map(drop)
    }
}
