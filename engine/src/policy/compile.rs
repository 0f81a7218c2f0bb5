//! From a file to a policy.

use std::{collections::HashSet, ops::RangeInclusive, sync::Arc, time::Duration};

use jiff::tz::TimeZone;
use serde_json::Value;

use super::{
    Airlock, Approvals, DELEGATE, Ladder, Models, OWN_SERVER, Outcome, Policy, Rule,
    file::{File, LIST_KEYS, LadderFile, Names, RiskRuleFile, RuleFile},
    limits, lint,
    pattern::Patterns,
};
use crate::{
    Effect, Method,
    condition::Condition,
    decision::Level,
    document::{At, Document, List, Problem},
    json::{Json, Strictness},
    text,
};

const MONTH_SECONDS: f64 = 31.0 * 86_400.0;

impl Policy {
    /// What a file says, with each list written as one.
    pub fn data(document: &Document) -> Result<Value, Problem> {
        let mut data = document.parse()?;
        normalise(&mut data);
        data.as_object_mut().into_iter().for_each(Self::respell_manifest);
        Ok(data)
    }

    pub fn compile(document: &Document) -> Result<Self, Problem> {
        let mut file: File = document.parse()?;
        file.absorb_manifest()?;
        let mut data = Self::data(document)?;
        data.as_object_mut().into_iter().for_each(|keys| {
            keys.retain(|key, _| !super::DESCRIPTIVE_KEYS.contains(&key.as_str()))
        });
        let data = data.to_string();
        let data = Json::parse(data.as_bytes(), Strictness::LENIENT)
            .map_err(|error| Problem::error(0..0, error.to_string()))?;
        let profiles = std::mem::take(&mut file.profiles);
        let mut policy = Self::of(&file, document, data, "policy")?;
        policy.warnings = lint::warnings(&policy, &file);
        for (name, profile) in profiles {
            if !text::is_name(&name) {
                return Err(
                    Problem::error(0..0, "a profile's name is not usable").help(text::NAME_RULE)
                );
            }
            let data = data.get("profiles").and_then(|all| all.get(&name)).unwrap_or(Json::NULL);
            policy.profiles.insert(name, Self::of(&profile.into(), document, data, "profile")?);
        }
        Ok(policy)
    }

    fn of(file: &File, document: &Document, data: Json<'_>, kind: &str) -> Result<Self, Problem> {
        if let Some(name) =
            file.name.iter().chain(&file.delegates).find(|name| !text::is_name(name))
        {
            return Err(name.error("this is not a usable name").help(text::NAME_RULE));
        }
        refuse_repeated_ids(file)?;
        let list = |lists: &[&Names]| Patterns::compile(lists.iter().copied().flatten());
        let nested = &file.allowlist;
        if let Some(account) = file
            .service_accounts
            .iter()
            .find(|account| account.split('/').filter(|part| !part.is_empty()).count() != 2)
        {
            return Err(account
                .error("this is not a service account")
                .help("write `namespace/name`, or `namespace/*` for all of a namespace's"));
        }
        let delegation = file.delegates.first().map(|first| At {
            value: format!("{OWN_SERVER}/{DELEGATE}"),
            span: first.span.clone(),
        });
        let delegation = List(delegation.into_iter().collect());
        Ok(Self {
            hash: data.digest(&[kind]),
            // YAML has no place for some characters that JSON leaves bare.
            source: text::visible(data.text()).into(),
            name: file.name.as_ref().map(|name| name.value.clone()),
            allowed: list(&[
                &file.allowed_tools,
                &nested.allowed,
                &nested.allowed_tools,
                &delegation,
            ])?,
            models: Models::of(file),
            profiles: Default::default(),
            idempotent: list(&[&file.idempotent_tools])?,
            outer: Vec::new(),
            approval: list(&[
                &file.approval_required,
                &file.approval_required_tools,
                &nested.approval_required,
                &nested.approval_required_tools,
            ])?,
            denied: list(&[&file.denied_tools, &nested.denied, &nested.denied_tools])?,
            matching: file.matching,
            rules: file
                .rules
                .iter()
                .map(|written| rule(written, document))
                .collect::<Result<_, _>>()?,
            risk_rules: file
                .risk_rules
                .iter()
                .map(|written| risk_rule(written, document))
                .collect::<Result<_, _>>()?,
            ladder: file.reversibility.as_ref().map(ladder).transpose()?,
            approvals: Approvals {
                hold: seconds(file.approvals.hold_seconds.as_ref(), 50.0, 0.0..=3600.0)?,
                expires: seconds(
                    file.approvals.expires_seconds.as_ref(),
                    3600.0,
                    0.1..=MONTH_SECONDS,
                )?,
                via: file.approvals.via,
            },
            budgets: file
                .budget
                .iter()
                .chain(&file.budgets)
                .map(limits::budget)
                .collect::<Result<_, _>>()?,
            prices: file.prices.iter().map(limits::price).collect::<Result<_, _>>()?,
            rates: limits::rates(&file.rate_limits)?,
            breaker: file.circuit_breaker,
            max_staleness: seconds(
                file.max_staleness_seconds.as_ref(),
                86_400.0,
                1.0..=12.0 * MONTH_SECONDS,
            )?,
            protects_ferrule: file.protect_ferrule,
            zone: file.timezone.as_ref().map_or(Ok(TimeZone::UTC), zone)?,
            airlock: Airlock::compile(&file.airlock)?,
            warnings: Vec::new(),
            plans: Default::default(),
        })
    }
}

fn normalise(data: &mut Value) {
    data.as_array_mut().into_iter().flatten().for_each(normalise);
    for (key, value) in data
        .as_object_mut()
        .into_iter()
        .flatten()
        .filter(|(key, _)| !["model_params", "metadata"].contains(&key.as_str()))
    {
        if value.is_string() && LIST_KEYS.split(' ').any(|list| list == key) {
            *value = Value::Array(vec![value.take()]);
        }
        if let Some(flag) = value
            .as_str()
            .filter(|_| FLAG_KEYS.split(' ').any(|flag| flag == key))
            .and_then(|word| Document::decode(word.as_bytes()).parse::<bool>().ok())
        {
            *value = flag.into();
        }
        normalise(value);
    }
}

/// These may say `yes` or `no`.
const FLAG_KEYS: &str = "allow_mock ask_if_unreadable block_ip_addresses block_private_networks enabled end_run protect_ferrule";

fn refuse_repeated_ids(file: &File) -> Result<(), Problem> {
    let mut seen = HashSet::new();
    let mut ids =
        file.rules.iter().map(|rule| &rule.id).chain(file.risk_rules.iter().map(|rule| &rule.id));
    match ids.find(|id| !seen.insert(id.as_str())) {
        Some(id) => Err(id
            .error("another rule has this id")
            .help("a decision names its rule, so give each its own")),
        None => Ok(()),
    }
}

fn rule(written: &RuleFile, document: &Document) -> Result<Arc<Rule<Outcome>>, Problem> {
    let methods = written.methods.as_deref().cloned().unwrap_or(vec![Method::CallTool]);
    let is_named = |method: &Method| matches!(method, Method::CallTool | Method::GetPrompt);
    if written.tools.is_some() && !methods.iter().all(is_named) {
        return Err(written.id
            .error("`tools` picks tools and prompts by name, and this rule also governs requests that have none")
            .help("leave `tools` out and use `when`, as in `args.uri.startsWith(\"file:\")`"));
    }
    if written.end_run && written.effect != Effect::Deny {
        return Err(written
            .id
            .error("only a rule that denies can end the run")
            .help("remove `end_run`, or write `effect: deny`"));
    }
    Ok(Arc::new(Rule {
        id: shared(&written.id),
        tools: written.tools.as_ref().map(Patterns::compile).transpose()?,
        methods,
        condition: written
            .when
            .as_ref()
            .map(|when| Condition::compile(when, document))
            .transpose()?,
        reason: written.reason.clone(),
        then: Outcome { effect: written.effect, ends_run: written.end_run },
    }))
}

fn risk_rule(written: &RiskRuleFile, document: &Document) -> Result<Arc<Rule<Level>>, Problem> {
    Ok(Arc::new(Rule {
        id: shared(&written.id),
        tools: written.tools.as_ref().map(Patterns::compile).transpose()?,
        methods: vec![Method::CallTool],
        condition: written
            .when
            .as_ref()
            .map(|when| Condition::compile(when, document))
            .transpose()?,
        reason: written.reason.clone(),
        then: written.level,
    }))
}

fn shared(text: &At<String>) -> At<Arc<str>> {
    At { value: text.as_str().into(), span: text.span.clone() }
}

fn ladder(written: &LadderFile) -> Result<Ladder, Problem> {
    Ok(Ladder {
        reversible: Patterns::compile(&written.reversible)?,
        costly: Patterns::compile(&written.costly)?,
        irreversible: Patterns::compile(&written.irreversible)?,
        headroom: written.headroom_cents.as_ref().map(limits::cost).transpose()?,
    })
}

fn zone(name: &At<String>) -> Result<TimeZone, Problem> {
    jiff::tz::TimeZoneDatabase::bundled().get(name).map_err(|_| {
        name.error("unknown time zone").help("write an IANA name such as Europe/Berlin")
    })
}

pub(super) fn within<T: PartialOrd + Copy + std::fmt::Display>(
    written: Option<&At<T>>,
    default: T,
    range: RangeInclusive<T>,
) -> Result<T, Problem> {
    match written {
        Some(number) if !range.contains(number) => Err(number
            .error("this number is out of range")
            .help(format!("write one from {} to {}", range.start(), range.end()))),
        written => Ok(written.map_or(default, |number| number.value)),
    }
}

pub(super) fn seconds(
    written: Option<&At<f64>>,
    default: f64,
    range: RangeInclusive<f64>,
) -> Result<Duration, Problem> {
    within(written, default, range).map(Duration::from_secs_f64)
}
