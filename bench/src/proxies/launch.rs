//! How each contender is started, in a folder of its own and with an echo server of its own.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::attached::Control;
use super::options::{Contender, Options};
use crate::call::excerpt;
use crate::process::{Process, within};

pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// A link to this program: socat cannot take a path that has spaces or commas.
const ECHO: &str = "./ferrule-bench";

pub(super) struct Launcher<'a> {
    pub(super) contender: Contender,
    options: &'a Options,
    pub(super) control: Option<Control>,
    folder: TempDir,
}

pub(super) struct Listening {
    pub(super) process: Process,
    pub(super) port: u16,
    /// The echo server, unless `process` is.
    pub(super) upstream: Option<Process>,
}

impl<'a> Launcher<'a> {
    pub(super) fn new(contender: Contender, options: &'a Options) -> Result<Self> {
        let folder = tempfile::tempdir_in(&options.scratch)?;
        std::os::unix::fs::symlink(env::current_exe()?, folder.path().join(ECHO))?;
        let control = (contender == Contender::Attached)
            .then(|| Control::start(options, folder.path()))
            .transpose()?;
        Ok(Self { contender, options, control, folder })
    }

    pub(super) fn tool(&self) -> &'static str {
        if self.contender == Contender::McpProxy { "bench/echo" } else { "echo" }
    }

    pub(super) fn path(&self) -> &'static str {
        if self.contender == Contender::McpProxy { "/" } else { "/mcp" }
    }

    pub(super) fn stdio(&self) -> Result<Command> {
        let mut command = self.contender_command()?;
        match self.contender {
            Contender::Direct => command.arg("echo"),
            // Over its default socket pair: on pipes, socat deadlocks with large calls in flight.
            Contender::Socat => command.args(["STDIO", &format!("EXEC:{ECHO} echo")]),
            Contender::Ferrule | Contender::FerruleProxy | Contender::Attached => {
                command.args(["--", ECHO, "echo"])
            }
            Contender::Nginx | Contender::McpProxy => bail!("{} has no stdio mode", self.contender),
        };
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        Ok(command)
    }

    pub(super) fn listen(&self) -> Result<Listening> {
        let upstream = free_port()?;
        let mut command = self.command(&env::current_exe()?)?;
        let echo = listening(command.args(["echo", "--port", &upstream.to_string()]), upstream)?;
        let port = free_port()?;
        let configure = |template: &str, name: &'static str| {
            let text = template
                .replace("@PORT@", &port.to_string())
                .replace("@UPSTREAM@", &upstream.to_string());
            fs::write(self.folder.path().join(name), text).map(|()| name)
        };
        let mut command = self.contender_command()?;
        match self.contender {
            Contender::Direct => {
                return Ok(Listening { process: echo, port: upstream, upstream: None });
            }
            Contender::Socat => command
                .arg(format!(
                    "TCP4-LISTEN:{port},bind=127.0.0.1,reuseaddr,fork,nodelay,backlog=128"
                ))
                .arg(format!("TCP4:127.0.0.1:{upstream},nodelay")),
            Contender::Nginx => command.args([
                "-p",
                ".",
                "-c",
                configure(include_str!("../../nginx.conf"), "nginx.conf")?,
            ]),
            Contender::McpProxy => command
                .args(["--config", configure(include_str!("../../mcp-proxy.toml"), "proxy.toml")?]),
            Contender::Ferrule | Contender::FerruleProxy | Contender::Attached => command
                .args(["--listen", &format!("127.0.0.1:{port}")])
                .args(["--upstream", &format!("http://127.0.0.1:{upstream}/mcp")]),
        };
        Ok(Listening { process: listening(&mut command, port)?, port, upstream: Some(echo) })
    }

    /// A Ferrule that did not journal was not doing its job, and its figures do not count.
    pub(super) fn check_journal(&self) -> Result<()> {
        if self.contender.is_ferrule() {
            self.audit(&["verify"])?;
            ensure!(self.audit(&["list", "--json"])? > 0, "the journal is empty");
        }
        Ok(())
    }

    /// Adds what the processes logged to an error.
    pub(super) fn explain(&self, error: &anyhow::Error) -> String {
        match fs::read(self.folder.path().join("log")).unwrap_or_default().as_slice() {
            [] => format!("{error:#}"),
            log => format!("{error:#}; its log: {}", excerpt(log)),
        }
    }

    /// Runs `ferrule audit` and returns the length of its output.
    fn audit(&self, arguments: &[&str]) -> Result<u64> {
        let path = self.folder.path().join("audit");
        let mut command = self.command(&self.options.ferrule)?;
        let mut audit =
            Process::spawn(command.arg("audit").args(arguments).stdout(File::create(&path)?))?;
        let status = within(PATIENCE, audit.child.id(), || Ok(audit.child.wait()?))?;
        ensure!(
            status.success(),
            "ferrule audit {}: {status}, {}",
            arguments.join(" "),
            excerpt(&fs::read(&path)?)
        );
        Ok(fs::metadata(path)?.len())
    }

    /// The program, with the arguments that both transports share.
    fn contender_command(&self) -> Result<Command> {
        let options = self.options;
        let (program, arguments): (PathBuf, &[&str]) = match self.contender {
            Contender::Direct => (env::current_exe()?, &[]),
            Contender::Socat => ("socat".into(), &["-b", "65536"]),
            Contender::Nginx => ("nginx".into(), &[]),
            Contender::McpProxy => (options.mcp_proxy.clone(), &[]),
            Contender::Ferrule => (options.ferrule.clone(), &["proxy"]),
            Contender::FerruleProxy | Contender::Attached => (options.ferrule_proxy.clone(), &[]),
        };
        let mut command = self.command(&program)?;
        command.args(arguments);
        if let Some(control) = &self.control {
            control.attach(&mut command);
        } else if self.contender.is_ferrule() {
            command.arg("--policy").arg(path::absolute(&options.policy)?);
        }
        Ok(command)
    }

    fn command(&self, program: &Path) -> Result<Command> {
        let folder = path::absolute(self.folder.path())?;
        let log = File::options().create(true).append(true).open(folder.join("log"))?;
        let on_path = program.components().count() == 1;
        let mut command =
            Command::new(if on_path { program.into() } else { path::absolute(program)? });
        // No log level, HTTP proxy or control plane of the caller's may change what is measured.
        command.env_clear().envs(env::var_os("PATH").map(|value| ("PATH", value)));
        command.env("FERRULE_HOME", folder.join("home")).current_dir(folder);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        Ok(command)
    }
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("no free port")?.local_addr()?.port())
}

fn listening(command: &mut Command, port: u16) -> Result<Process> {
    const PAUSE: Duration = Duration::from_millis(10);
    let mut process = Process::spawn(command)?;
    for _ in 0..PATIENCE.as_millis() / PAUSE.as_millis() {
        thread::sleep(PAUSE);
        if let Some(status) = process.child.try_wait()? {
            bail!("it ended before it listened ({status})");
        }
        if TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok() {
            return Ok(process);
        }
    }
    bail!("it did not listen within {PATIENCE:?}")
}
