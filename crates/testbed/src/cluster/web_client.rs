//! A user of a manager's dashboard and HTTP API, with curl and with headless Chromium.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::machines::sandbox::{Machine, command_on_network};
use crate::support::programs::{built, output};

const BROWSER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/browser/dashboard.js");

pub struct WebClient {
    pub url: String,
    pub token: String,
    machine: Option<Machine>,
}

pub struct HttpResponse {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl WebClient {
    /// Adds a user who is named as the role. `machine` is where the manager runs, if not on this machine's network.
    pub fn of(mut kindred: Command, machine: Option<&Machine>, role: &str) -> Result<Self> {
        let added: Value = serde_json::from_str(&output(
            kindred.args(["user", "add", role, "--role", role, "--json"]),
        )?)?;
        let text =
            |key: &str| added[key].as_str().map(str::to_owned).with_context(|| added.to_string());
        Ok(Self { url: text("dashboard")?, token: text("token")?, machine: machine.cloned() })
    }

    fn command(&self, program: &str) -> Command {
        command_on_network(self.machine.as_ref(), program)
    }

    /// Sends a request with curl. It carries no token unless `options` add one.
    pub fn request(&self, path: &str, options: &[&str]) -> Result<HttpResponse> {
        let url =
            if path.contains("://") { path.to_owned() } else { format!("{}{path}", self.url) };
        let printed =
            output(self.command("curl").args(["-sS", "-i", "--noproxy", "*", &url]).args(options))?;
        let (head, body) = printed.split_once("\r\n\r\n").context("no head")?;
        let status = head.split(' ').nth(1).context("no status")?.parse()?;
        Ok(HttpResponse { status, head: head.to_owned(), body: body.to_owned() })
    }

    pub fn call(&self, method: &str, path: &str) -> Result<HttpResponse> {
        self.request(path, &["-X", method, "--oauth2-bearer", &self.token])
    }

    /// Runs one of the scenes of browser/dashboard.js, and returns what it printed.
    pub fn browse(&self, scene: &str, argument: &str) -> Result<String> {
        output(self.command("node").args([BROWSER, scene, &self.url, &self.token, argument]))
    }

    /// Checks a value against a part of the API's description, in which no key may be missing.
    pub fn check(&self, schema: &Value, value: &Value) -> Result<()> {
        let mut description = self.description()?;
        for schema in
            description["components"]["schemas"].as_object_mut().context("no schemas")?.values_mut()
        {
            schema
                .as_object_mut()
                .context("no schema")?
                .entry("additionalProperties")
                .or_insert(false.into());
        }
        let folder = tempfile::tempdir()?;
        let [schema_file, value_file] = ["schema", "value"].map(|name| folder.path().join(name));
        std::fs::write(
            &schema_file,
            json!({"allOf": [schema], "components": description["components"]}).to_string(),
        )?;
        std::fs::write(&value_file, value.to_string())?;
        // Debian's own Python, which has the validator.
        let mut validator = Command::new("/usr/bin/python3");
        output(validator.args(["-m", "jsonschema", "-i"]).arg(value_file).arg(schema_file))
            .map(drop)
    }

    pub fn description(&self) -> Result<Value> {
        Ok(serde_json::from_str(&self.request("api/v1/openapi.json", &[])?.body)?)
    }

    /// Each route that reads must answer as described, and none may answer without a token.
    pub fn check_every_route(&self) -> Result<()> {
        let description = self.description()?;
        let mut schemas = Vec::new();
        let mut answers = Vec::new();
        for (route, methods) in description["paths"].as_object().context("no paths")? {
            let path = format!("api/v1{}", route.replace("{id}", "1"));
            let (method, operation) =
                methods.as_object().and_then(|all| all.iter().next()).context("no method")?;
            let refused = self.request(&path, &["-X", &method.to_uppercase()])?;
            ensure!(refused.status == 401, "{path} without a token: {}", refused.status);
            if method == "get" {
                let HttpResponse { status, body, .. } = self.call("GET", &path)?;
                ensure!(status == 200, "{path}: {status} {body}");
                schemas.push(
                    operation["responses"]["200"]["content"]["application/json"]["schema"].clone(),
                );
                answers.push(serde_json::from_str::<Value>(&body)?);
            }
        }
        self.check(&json!({"prefixItems": schemas}), &answers.into())
    }
}

/// Runs promtool with `input` on its standard input. An error holds what it printed.
pub fn promtool(arguments: &[&str], input: &str) -> Result<()> {
    let mut command = Command::new(built("../prometheus/usr/bin/promtool")?);
    let mut child = command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    child.stdin.take().context("no pipe")?.write_all(input.as_bytes())?;
    let result = child.wait_with_output()?;
    ensure!(
        result.status.success(),
        "promtool: {}",
        String::from_utf8_lossy(&[result.stdout, result.stderr].concat())
    );
    Ok(())
}
