//! The Airlock's settings, compiled.

use std::time::Duration;

use ipnet::IpNet;

use serde_json::json;

use super::{
    InjectionInResults, Label, Mode, SecretsInResults,
    airlock_file::{AirlockFile, Switches},
    compile::{seconds, within},
    file::Names,
    limits,
    pattern::Patterns,
};
use crate::{
    detect::destination::{self, Host},
    document::Problem,
    run::{CENT, Cost, MAX_LOOP_THRESHOLD},
};

const MAX_SPEND_CENTS: u64 = 100;
const SPEND_WINDOW_SECONDS: u32 = 10;
const LOOP_THRESHOLD: usize = 3;

pub(crate) struct Airlock {
    layers: Layers<Layer>,
    kinds: [(ToolKind, Patterns); 4],
    /// Whether destinations are checked only for network and shell tools.
    only_targets: bool,
    pub(crate) max_spend: Cost,
    pub(crate) spend_window: Duration,
    pub(crate) loop_threshold: usize,
    pub(crate) allowed: Option<Places>,
    pub(crate) blocked: Places,
    pub(crate) excepted: Places,
    pub(crate) asked: Places,
    pub(crate) asks_if_unreadable: bool,
    pub(crate) blocks_addresses: bool,
    pub(crate) blocks_private: bool,
    pub(crate) bytes_per_domain: Option<u64>,
    pub(crate) secrets_in_results: SecretsInResults,
    pub(crate) injection_in_results: InjectionInResults,
    pub(crate) warmup_calls: u32,
    pub(crate) z_threshold: f64,
    pub(super) untrusted: Patterns,
    pub(super) private: Patterns,
    pub(super) sinks: Patterns,
    pub(super) resource_labels: Vec<Label>,
}

/// For one tool, each layer's mode, or `None` if it is off.
#[derive(Clone, Copy, Default)]
pub(crate) struct Layers<T = Option<Mode>> {
    pub(crate) code: T,
    pub(crate) velocity: T,
    pub(crate) destinations: T,
    pub(crate) credentials: T,
    pub(crate) schema: T,
    pub(crate) drift: T,
    pub(crate) pinning: T,
    pub(crate) injection: T,
    pub(crate) flow: T,
    pub(crate) coherence: T,
}

struct Layer {
    mode: Option<Mode>,
    except: Patterns,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ToolKind {
    Shell,
    File,
    Network,
    Other,
}

/// Domains and address ranges.
#[derive(Default)]
pub(crate) struct Places {
    domains: Vec<String>,
    networks: Vec<IpNet>,
}

impl Airlock {
    pub(super) fn compile(file: &AirlockFile) -> Result<Self, Problem> {
        let layer = |switches: Switches<'_>, default: Mode| -> Result<Layer, Problem> {
            let mode = switches.enabled.unwrap_or(true).then_some(switches.mode.unwrap_or(default));
            Ok(Layer { mode, except: Patterns::compile(switches.except_tools)? })
        };
        let (velocity, exfiltration, drift) =
            (&file.velocity, &file.exfiltration, &file.behavioral_drift);
        Ok(Self {
            layers: Layers {
                code: layer(file.rce.switches(), file.mode)?,
                velocity: layer(velocity.switches(), file.mode)?,
                destinations: layer(exfiltration.switches(), file.mode)?,
                credentials: layer(file.credentials.switches(), file.mode)?,
                schema: layer(file.schema_drift.switches(), file.mode)?,
                // An unusual call is no attack, so this layer blocks only if told to by name.
                drift: layer(drift.switches(), Mode::Shadow)?,
                pinning: layer(file.pinning.switches(), file.mode)?,
                injection: layer(file.prompt_injection.switches(), file.mode)?,
                flow: layer(file.flow.switches(), file.mode)?,
                // Nor is a lapse of judgement.
                coherence: layer(file.coherence.switches(), Mode::Shadow)?,
            },
            kinds: [
                (ToolKind::Shell, Patterns::compile(&file.tools.shell)?),
                (ToolKind::Network, Patterns::compile(&file.tools.network)?),
                (ToolKind::Network, Patterns::compile(exfiltration.target_tools.iter().flatten())?),
                (ToolKind::File, Patterns::compile(&file.tools.file)?),
            ],
            only_targets: exfiltration.target_tools.is_some(),
            max_spend: velocity
                .max_cost_cents
                .as_ref()
                .map_or(Ok(MAX_SPEND_CENTS * CENT), limits::cost)?,
            spend_window: seconds(
                velocity.window_seconds.as_ref(),
                SPEND_WINDOW_SECONDS.into(),
                0.1..=86_400.0,
            )?,
            loop_threshold: within(
                velocity.loop_threshold.as_ref(),
                LOOP_THRESHOLD,
                2..=MAX_LOOP_THRESHOLD,
            )?,
            allowed: exfiltration.allowed_domains.as_ref().map(Places::compile).transpose()?,
            blocked: Places::compile(&exfiltration.blocked_domains)?,
            excepted: Places::compile(&exfiltration.allowed_addresses)?,
            asked: Places::compile(&exfiltration.approval_required)?,
            asks_if_unreadable: exfiltration.ask_if_unreadable,
            blocks_addresses: exfiltration.block_ip_addresses.unwrap_or(true),
            blocks_private: exfiltration.block_private_networks.unwrap_or(true),
            bytes_per_domain: exfiltration.data_budget_per_domain_bytes,
            secrets_in_results: file.credentials.results,
            injection_in_results: file.prompt_injection.results,
            warmup_calls: within(drift.warmup_calls.as_ref(), 30, 2..=1_000_000)?,
            z_threshold: within(drift.z_threshold.as_ref(), 3.0, 1.0..=1000.0)?,
            untrusted: Patterns::compile(&file.flow.untrusted)?,
            private: Patterns::compile(&file.flow.private)?,
            sinks: Patterns::compile(&file.flow.sinks)?,
            resource_labels: file.flow.resources.to_vec(),
        })
    }

    pub(super) fn kind_of(&self, server: &str, tool: &str) -> ToolKind {
        let declared = self.kinds.iter().find(|(_, tools)| tools.has(server, tool));
        declared.map_or_else(|| kind_by_name(tool), |(kind, _)| *kind)
    }

    pub(crate) fn layers_for(&self, server: &str, tool: &str) -> Layers {
        let mode = |layer: &Layer| layer.mode.filter(|_| !layer.except.has(server, tool));
        let is_target = matches!(self.kind_of(server, tool), ToolKind::Network | ToolKind::Shell);
        let all = &self.layers;
        Layers {
            code: mode(&all.code),
            velocity: mode(&all.velocity),
            destinations: mode(&all.destinations).filter(|_| is_target || !self.only_targets),
            credentials: mode(&all.credentials),
            schema: mode(&all.schema),
            drift: mode(&all.drift),
            pinning: mode(&all.pinning),
            injection: mode(&all.injection),
            flow: mode(&all.flow),
            coherence: mode(&all.coherence),
        }
    }
}

fn kind_by_name(tool: &str) -> ToolKind {
    let has = |words: &[&str]| {
        crate::text::words(tool)
            .any(|word| words.iter().any(|known| word.eq_ignore_ascii_case(known)))
    };
    if has(&["bash", "sh", "zsh", "shell", "terminal", "powershell", "cmd", "command", "commands"])
        || tool.eq_ignore_ascii_case("exec")
    {
        ToolKind::Shell
    } else if has(&[
        "fetch", "webfetch", "http", "https", "url", "curl", "wget", "navigate", "download",
        "webhook", "scrape", "crawl",
    ]) {
        ToolKind::Network
    } else if has(&[
        "file",
        "files",
        "directory",
        "editor",
        "multiedit",
        "notebook",
        "grep",
        "glob",
    ]) && !has(&["upload", "send", "share"])
        || ["read", "write", "edit", "ls", "str_replace", "apply_patch", "edit_block"]
            .iter()
            .any(|name| tool.eq_ignore_ascii_case(name))
    {
        ToolKind::File
    } else {
        ToolKind::Other
    }
}

impl Places {
    fn compile(entries: &Names) -> Result<Self, Problem> {
        let mut places = Self::default();
        for entry in entries {
            if let Ok(network) = entry.trim().parse() {
                places.networks.push(network);
                continue;
            }
            let name = entry.trim().trim_start_matches("*.").trim_start_matches('.');
            match (name.parse::<std::net::IpAddr>(), destination::of(name).as_slice()) {
                (Ok(address), _) => places.networks.push(address.to_canonical().into()),
                (_, [Host::Domain(domain)]) if !name.contains(['/', ':', '@', '*', ' ', ',']) => {
                    places.domains.push(domain.clone())
                }
                _ => {
                    return Err(entry
                        .error("this is not a domain, an address or a CIDR range")
                        .help("write it as `example.com`, with no scheme, port or path; subdomains are included"));
                }
            }
        }
        Ok(places)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.domains.is_empty() && self.networks.is_empty()
    }

    pub(crate) fn contains(&self, host: &Host) -> bool {
        match host {
            Host::Address(address) => self.networks.iter().any(|network| network.contains(address)),
            host => self.domain_of(host).is_some(),
        }
    }

    pub(crate) fn domain_of(&self, host: &Host) -> Option<&str> {
        self.domains.iter().map(String::as_str).find(|domain| host.is_within(domain))
    }
}

impl super::Policy {
    /// The main keys of an `airlock` section, with the values that they have when left out.
    pub fn airlock_defaults() -> serde_json::Map<String, serde_json::Value> {
        let velocity = json!({"enabled": true, "max_cost_cents": MAX_SPEND_CENTS, "window_seconds": SPEND_WINDOW_SECONDS, "loop_threshold": LOOP_THRESHOLD});
        let exfiltration =
            json!({"enabled": true, "block_ip_addresses": true, "block_private_networks": true});
        let keys = [
            ("mode", json!("shadow")),
            ("rce", json!({"enabled": true})),
            ("velocity", velocity),
            ("exfiltration", exfiltration),
        ];
        keys.into_iter().map(|(key, value)| (key.into(), value)).collect()
    }
}
