//! From calls that were made to the least that a policy must allow. A call that looks like an
//! attack teaches nothing, and is pointed out.

mod paths;
mod verbs;
mod write;

use std::collections::{BTreeMap, BTreeSet};

use super::{
    OBSERVING, Past, Simulation,
    recalled::{found_in, has_marker},
    simulation::Recent,
};
use crate::{
    Method, Millis, Policy, Usage,
    decision::BLOCKS_FROM,
    detect::{destination::Host, own_files::Guard},
    document::Document,
    redact, text,
};

const MAX_TOOLS: usize = 5000;
const MAX_DOMAINS: usize = 500;
const MAX_SUSPECTS: usize = 200;
const INJECTION: &str = "prompt_injection";
const CATCH_ALLS: [&str; 7] = [
    "webhook.site",
    "requestbin.com",
    "pipedream.net",
    "oast.fun",
    "burpcollaborator.net",
    "ngrok-free.app",
    "pastebin.com",
];
const DAY: Millis = 86_400_000;
const ABOUT_DESTINATIONS: [&str; 2] = ["exfiltration_attempt", "ip_address_used"];

/// What servers say of their tools: `readOnlyHint`, by server and tool.
pub type Hints = BTreeMap<(String, String), bool>;

pub struct Learning {
    observing: Policy,
    simulation: Simulation,
    /// Each run's use on the day of its latest call.
    days: Recent<(Millis, Usage)>,
    /// Whether a run has read what looks like an injection.
    misled: Recent<bool>,
    busiest: Usage,
    calls: u64,
    /// By pattern, with the server and the tool that it stands for.
    tools: BTreeMap<String, (String, String)>,
    models: BTreeSet<String>,
    domains: BTreeSet<String>,
    /// Raw addresses and private networks.
    odd_hosts: BTreeSet<String>,
    has_unreadable_hosts: bool,
    has_loops: bool,
    paths: paths::Paths,
    /// By tool and cause, with how often.
    suspects: BTreeMap<(String, String), u64>,
}

impl Learning {
    pub fn new(own_files: Guard) -> Result<Self, String> {
        let observing = Policy::compile(&Document::decode(
            format!("{OBSERVING}protect_ferrule: true").as_bytes(),
        ));
        let (
            busiest,
            calls,
            tools,
            models,
            domains,
            odd_hosts,
            has_unreadable_hosts,
            has_loops,
            paths,
            suspects,
        ) = Default::default();
        Ok(Self {
            observing: observing.map_err(|problem| problem.message)?,
            simulation: Simulation::new(own_files, 0, Simulation::RUNS),
            days: Recent::new(Simulation::RUNS),
            misled: Recent::new(Simulation::RUNS),
            busiest,
            calls,
            tools,
            models,
            domains,
            odd_hosts,
            has_unreadable_hosts,
            has_loops,
            paths,
            suspects,
        })
    }

    pub fn calls(&self) -> u64 {
        self.calls
    }

    /// The tools and causes that the policy's comments point out.
    pub fn suspects(&self) -> usize {
        self.suspects.len()
    }

    pub fn take(&mut self, past: &Past<'_>) {
        let was_answered = past
            .recorded
            .as_ref()
            .is_none_or(|recorded| !["error", "not_sent"].contains(&&*recorded.outcome));
        if past.is_beyond_policy() || past.method.is_some_and(|method| method != Method::CallTool) {
            return;
        }
        self.calls += 1;
        let Some(call) = past.call() else {
            if past.ran() && is_literal(&past.tool) && self.models.len() < MAX_TOOLS {
                self.models.insert(past.tool.to_string());
                self.count(
                    past,
                    Usage {
                        cost: past.recorded.as_ref().map_or(0, |recorded| recorded.used().cost),
                        ..Usage::default()
                    },
                );
            }
            return;
        };
        let decision = self.simulation.decide(&self.observing, past);
        let (mut causes, on_record) = (Vec::new(), || {
            past.recorded.iter().flat_map(|recorded| found_in(recorded.result_findings()))
        });
        let misleads = decision.findings.iter().any(|finding| finding.kind.name() == INJECTION)
            || on_record().any(|found| found.kind == INJECTION);
        for finding in decision.findings.iter().filter(|finding| finding.risk_score >= BLOCKS_FROM)
        {
            match finding.kind.name() {
                "loop_detection" => self.has_loops = true,
                kind if ABOUT_DESTINATIONS.contains(&kind) && finding.pattern != "local_file" => {}
                _ if finding.detail.ends_with("in the result") => {
                    self.suspect(past, finding.detail.clone())
                }
                _ => causes.push(finding.detail.clone()),
            }
        }
        for found in on_record() {
            if found.score >= BLOCKS_FROM {
                self.suspect(past, found.detail.into());
            }
        }
        let hosts = self.observing.destinations_of(&call, &self.simulation.own_files);
        causes.extend(
            hosts
                .iter()
                .filter(|host| is_metadata_service(host))
                .map(|host| format!("a cloud's metadata service ({host})")),
        );
        causes.extend(
            self.paths
                .sensitive(past.arguments, !hosts.is_empty())
                .map(|path| format!("a path to keys or system files ({path})")),
        );
        causes.extend(
            (decision.reason_code == crate::Reason::OwnFiles)
                .then(|| "Ferrule's own files or commands".into()),
        );
        causes.extend(
            (!is_literal(&past.tool) || !(past.server.is_empty() || text::is_name(&past.server)))
                .then(|| "a name that would be read as a pattern".into()),
        );
        let is_clean = causes.is_empty();
        causes.into_iter().for_each(|cause| self.suspect(past, cause + "; left out"));
        if is_clean && past.ran() && was_answered {
            self.admit(past, hosts);
        }
        *self.misled.of(&past.run) |= misleads;
    }

    fn admit(&mut self, past: &Past<'_>, hosts: Vec<Host>) {
        let pattern = match &*past.server {
            "" if past.tool.contains('/') => format!("*/{}", past.tool),
            "" => past.tool.to_string(),
            server => format!("{server}/{}", past.tool),
        };
        if self.tools.len() >= MAX_TOOLS && !self.tools.contains_key(&pattern) {
            return self.suspect(past, format!("more than {MAX_TOOLS} tools; left out"));
        }
        self.paths.take(&pattern, past.arguments);
        self.tools
            .entry(pattern)
            .or_insert_with(|| (past.server.to_string(), past.tool.to_string()));
        self.count(past, Usage { tool_calls: 1, ..Usage::default() });
        for host in hosts {
            let oddity = match &host {
                Host::Unreadable => None,
                Host::Domain(name) if self.domains.contains(name) => None,
                _ if host.is_private() || matches!(host, Host::Address(_)) => {
                    Some("a raw address or a private network")
                }
                _ if CATCH_ALLS.iter().any(|site| host.is_within(site)) => {
                    Some("a site that keeps what is sent to it")
                }
                _ => self
                    .misled
                    .of(&past.run)
                    .then_some("a new destination after a result that looked like an injection"),
            };
            let is_odd = oddity.is_some();
            let known = if is_odd { &mut self.odd_hosts } else { &mut self.domains };
            match host {
                Host::Unreadable => self.has_unreadable_hosts |= !has_marker(past.arguments.text()),
                _ if known.len() < MAX_DOMAINS => _ = known.insert(host.to_string()),
                _ if known.contains(&host.to_string()) => {}
                _ => self.suspect(
                    past,
                    format!("more than {MAX_DOMAINS} destinations; the rest are left out"),
                ),
            }
            if let Some(oddity) = oddity {
                self.suspect(past, format!("{oddity} ({host}); a person is asked"));
            }
        }
    }

    fn count(&mut self, past: &Past<'_>, used: Usage) {
        let (today, (day, so_far)) = (past.time.unwrap_or(0) / DAY, self.days.of(&past.run));
        if std::mem::replace(day, today) != today {
            *so_far = Usage::default();
        }
        so_far.combine(&used, u64::saturating_add);
        self.busiest.combine(so_far, u64::max);
    }

    fn suspect(&mut self, past: &Past<'_>, cause: String) {
        let shown = |text: &str| text::visible(text::prefix(&redact::text(text), 160)).into_owned();
        let mut key = (shown(&past.tool), shown(&cause));
        if self.suspects.len() >= MAX_SUSPECTS && !self.suspects.contains_key(&key) {
            key = ("other tools".into(), "see `ferrule audit list --flagged`".into());
        }
        *self.suspects.entry(key).or_default() += 1;
    }
}

/// A server that names its tool `*` must not get every tool allowed.
fn is_literal(name: &str) -> bool {
    let is_special = |c: char| {
        "*?[]{}|,^\\".contains(c) || text::is_hidden(c) || (c.is_whitespace() && c != ' ')
    };
    (1..=256).contains(&name.len())
        && name.trim() == name
        && !name.contains(is_special)
        && redact::text(name) == name
}

fn is_metadata_service(host: &Host) -> bool {
    matches!(host, Host::Address(std::net::IpAddr::V4(address)) if address.is_link_local())
        || ["metadata.google.internal", "metadata", "100.100.100.200", "fd00:ec2::254"]
            .contains(&&*host.to_string())
}
