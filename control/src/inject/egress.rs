//! The egress lock: in the pod's network, only some users may open a connection that leaves it.

use serde_json::json;

use super::{
    Settings,
    containers::USER,
    pod::{Container, Spec, items},
    wishes::Wishes,
};

pub(super) const LOCKSMITH: &str = "ferrule-egress";
/// With any of these a process could change the rules, go under them, or become another user.
const WAYS_OUT: [&str; 9] = [
    "ALL",
    "NET_ADMIN",
    "NET_RAW",
    "SETUID",
    "SYS_ADMIN",
    "SYS_MODULE",
    "SYS_PTRACE",
    "SYS_RAWIO",
    "BPF",
];

/// Why the lock would not hold this container.
pub(super) fn loophole(spec: &Spec, agent: &Container) -> Option<&'static str> {
    let context = agent.get("securityContext");
    let adds_a_way_out = items(&context["capabilities"]["add"])
        .filter_map(|name| name.as_str())
        .any(|name| WAYS_OUT.contains(&name.to_uppercase().trim_start_matches("CAP_")));
    match spec.user_of(agent) {
        None | Some(0 | USER) => Some("give it a `runAsUser` that is neither 0 nor the sidecar's"),
        _ if context["allowPrivilegeEscalation"] != false => {
            Some("give it `allowPrivilegeEscalation: false`")
        }
        // Runtimes grant NET_RAW and SETUID unasked.
        _ if !items(&context["capabilities"]["drop"]).any(|name| name == "ALL") => {
            Some("give it `capabilities: {drop: [ALL]}`")
        }
        _ if adds_a_way_out => Some("take the capabilities that it adds away"),
        _ => None,
    }
}

pub(super) fn locksmith(spec: &Spec, wishes: &Wishes, settings: &Settings) -> Container {
    let users = |are_servers: bool| {
        spec.all()
            .filter(move |it| wishes.stdio_servers.contains(&it.name) == are_servers)
            .filter_map(|it| spec.user_of(it))
    };
    // A server may need the network, and gets it if its user is not also an agent's.
    let free: std::collections::BTreeSet<u64> = users(true)
        .filter(|user| !users(false).any(|agents| agents == *user))
        .chain([USER])
        .collect();
    let rules = [
        "type filter hook output priority 0; policy drop".into(),
        r#"oifname "lo" accept"#.into(),
        "ct state established,related accept".into(),
        format!("meta skuid {{ {} }} accept", free.iter().map(u64::to_string).collect::<Vec<_>>().join(", ")),
        "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert, nd-router-solicit, mld2-listener-report } accept".into(),
        "meta l4proto tcp reject with tcp reset".into(),
        "reject".to_owned(),
    ];
    // In one transaction, and the same again if the pod's sandbox is kept over a restart.
    let script = format!(
        "add table inet ferrule; delete table inet ferrule; table inet ferrule {{ chain output {{ {}; }}; }}",
        rules.join("; ")
    );
    let context = json!({
        "runAsUser": 0, "runAsNonRoot": false, "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"], "add": ["NET_ADMIN"]}, "seccompProfile": {"type": "RuntimeDefault"},
    });
    Container::new(
        LOCKSMITH,
        ["nft", &script],
        json!({"image": settings.egress_image, "resources": settings.sidecar_resources, "securityContext": context}),
    )
}
