//! Where a call may send to, and how much.

use super::{Action, FindingType, Inspection};
use crate::{
    Run,
    detect::destination::{self, Host},
    policy::Mode,
};

const MAX_DOMAINS_A_CALL: usize = 256;
const MAX_DOMAINS_A_RUN: usize = 4096;
/// Past either limit, further domains share one count.
const OTHER_DOMAINS: &str = "other domains";

/// What a call sends, counted against the run once the call is permitted.
#[derive(Default)]
pub(crate) struct Outgoing {
    domains: Vec<String>,
    bytes: u64,
}

impl Outgoing {
    /// Another policy may count the same call under other domains.
    pub(crate) fn join(&mut self, mut other: Self) {
        other.domains.retain(|domain| !self.domains.contains(domain));
        self.domains.append(&mut other.domains);
        self.bytes = self.bytes.max(other.bytes);
    }

    pub(crate) fn record(self, run: &mut Run) {
        for domain in self.domains {
            *run.memory.bytes_sent.entry(domain).or_default() += self.bytes;
        }
    }
}

impl Inspection<'_> {
    /// Judges a string that is a destination, and returns whether it is beyond this network.
    pub(super) fn target(&mut self, target: &str, at: &dyn Fn() -> String) -> bool {
        let hosts = destination::of(target);
        hosts.iter().for_each(|host| self.host(host, at));
        if let Some(mode) = self.plan.layers.destinations
            && self.plan.kind == crate::policy::ToolKind::Network
            && self.settings.blocks_private
            && destination::is_local_file(target)
        {
            self.report(FindingType::ExfiltrationAttempt, "local_file", 80, mode, || {
                (at(), "a URL of a local file".into())
            });
        }
        // What an open redirect or a proxy service would fetch in its turn.
        if let Some((_, query)) = target.split_once('?') {
            self.mentions(query, false, at);
        }
        hosts.iter().any(|host| !host.is_private())
    }

    /// Judges the URLs in free text.
    pub(super) fn mentions(&mut self, text: &str, without_scheme: bool, at: &dyn Fn() -> String) {
        if self.plan.layers.destinations.is_some() {
            destination::in_text(text, without_scheme, |host| self.host(&host, at));
        }
    }

    fn host(&mut self, host: &Host, at: &dyn Fn() -> String) {
        let (Some(mode), settings) = (self.plan.layers.destinations, self.settings) else { return };
        let allowed = settings.allowed.as_ref();
        let is_named = allowed.is_some_and(|allowed| allowed.contains(host))
            || settings.excepted.contains(host);
        let is_address = matches!(host, Host::Address(_));
        self.hosts
            .iter_mut()
            .filter(|hosts| hosts.len() < MAX_DOMAINS_A_CALL)
            .for_each(|hosts| hosts.push(host.clone()));
        let is_asked = settings.asked.contains(host)
            || (settings.asks_if_unreadable && *host == Host::Unreadable);
        if is_asked && !is_named && !settings.blocked.contains(host) {
            let action = if mode == Mode::Enforce { Action::Held } else { Action::Logged };
            self.report_as(action, FindingType::ExfiltrationAttempt, "needs_approval", 70, || {
                (at(), format!("a destination that needs a person's approval ({host})"))
            });
        }
        let mut report = |kind: FindingType, pattern: &'static str, score: u8, what: &str| {
            self.report(kind, pattern, score, mode, || (at(), format!("{what} ({host})")));
        };
        if settings.blocked.contains(host) {
            report(FindingType::ExfiltrationAttempt, "domain_blocked", 80, "a blocked destination");
        } else if *host == Host::Unreadable && !is_asked {
            let has_lists = allowed.is_some() || !settings.blocked.is_empty();
            if has_lists {
                report(
                    FindingType::ExfiltrationAttempt,
                    "unreadable_host",
                    80,
                    "a destination that cannot be read",
                );
            }
        } else if !is_named && !is_asked {
            if is_address && settings.blocks_addresses {
                report(FindingType::IpAddressUsed, "raw_address", 70, "a raw address");
            }
            if settings.blocks_private && host.is_private() {
                report(
                    FindingType::ExfiltrationAttempt,
                    "private_network",
                    80,
                    "a destination in a private network",
                );
            } else if allowed.is_some() && !(is_address && settings.blocks_addresses) {
                report(
                    FindingType::ExfiltrationAttempt,
                    "domain_not_allowed",
                    80,
                    "a destination that is not allowed",
                );
            }
        }
        if settings.bytes_per_domain.is_some() {
            self.count_toward(host);
        }
    }

    /// Subdomains count as their domain, or each new one would bring a new budget.
    fn count_toward(&mut self, host: &Host) {
        let listed = self.settings.allowed.as_ref().and_then(|allowed| allowed.domain_of(host));
        let domain = match (listed, host) {
            _ if self.outgoing.domains.len() >= MAX_DOMAINS_A_CALL => OTHER_DOMAINS.to_owned(),
            (Some(domain), _) => domain.to_owned(),
            (None, Host::Domain(name)) => name
                .rmatch_indices('.')
                .nth(1)
                .and_then(|(dot, _)| name.get(dot + 1..))
                .unwrap_or(name)
                .to_owned(),
            (None, host) => host.to_string(),
        };
        if !self.outgoing.domains.contains(&domain) {
            self.outgoing.domains.push(domain);
        }
    }

    pub(super) fn data_budget(&mut self, bytes: u64, run: &Run) {
        let (Some(mode), Some(limit)) =
            (self.plan.layers.destinations, self.settings.bytes_per_domain)
        else {
            return;
        };
        let mut domains = std::mem::take(&mut self.outgoing.domains);
        for domain in &mut domains {
            if run.memory.bytes_sent.len() >= MAX_DOMAINS_A_RUN
                && !run.memory.bytes_sent.contains_key(domain)
            {
                *domain = OTHER_DOMAINS.into();
            }
            if run.memory.bytes_sent.get(domain).copied().unwrap_or_default() + bytes > limit {
                let detail =
                    || (String::new(), format!("more than the run's {limit} bytes for {domain}"));
                self.report(FindingType::DataBudget, "bytes_per_domain", 80, mode, detail);
            }
        }
        self.outgoing = Outgoing { domains, bytes };
    }
}

impl crate::Policy {
    /// Where the Airlock takes a tool call to be going.
    pub(crate) fn destinations_of(
        &self,
        call: &crate::Call<'_>,
        own_files: &crate::detect::own_files::Guard,
    ) -> Vec<Host> {
        let plan = self.plan(call.method, call.server, call.name);
        let mut inspection = Inspection { hosts: Some(Vec::new()), ..Inspection::new(self, &plan) };
        inspection.content(call.arguments, own_files);
        inspection.hosts.unwrap_or_default()
    }
}
