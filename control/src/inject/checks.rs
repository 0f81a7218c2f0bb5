//! Pods in which the sidecar could not work, or an agent could get round it.

use serde_json::Value;

use super::{
    AUDIENCE, Settings,
    containers::is_own_volume,
    egress,
    pod::{Container, Spec, items},
    wishes::Wishes,
};

const SHORTEST_GOOD_GRACE: u64 = 10;

pub(super) fn check(spec: &Spec, wishes: &Wishes) -> Result<(), String> {
    for (key, why) in [
        ("hostNetwork", "the whole node could call tools as the agent"),
        ("hostPID", READS_SIDECAR),
        ("shareProcessNamespace", READS_SIDECAR),
    ] {
        if spec.rest[key] == true {
            return Err(format!("with `{key}` {why}; remove it"));
        }
    }
    for name in &wishes.stdio_servers {
        let can_serve = |it: &&Container| it.get("restartPolicy") == "Always";
        match spec
            .containers
            .iter()
            .chain(spec.init_containers.iter().filter(can_serve))
            .find(|it| it.name == *name)
        {
            None => {
                return Err(format!(
                    "ferrule.dev/stdio-servers: the pod has no container `{name}`"
                ));
            }
            Some(server) if server.command.is_empty() => {
                return Err(format!(
                    "the server `{name}` needs a `command`, since its image's entrypoint cannot be seen from here"
                ));
            }
            Some(_) => {}
        }
    }
    if spec.containers.iter().all(|it| wishes.stdio_servers.contains(&it.name)) {
        return Err("the pod has no container left to be the agent".into());
    }
    let ports: Vec<&Value> = spec
        .all()
        .flat_map(|it| items(it.get("ports")))
        .map(|port| &port["containerPort"])
        .collect();
    if let Some(port) = [wishes.port, wishes.status_port]
        .into_iter()
        .find(|own| wishes.port == wishes.status_port || ports.iter().any(|port| **port == *own))
    {
        return Err(format!(
            "port {port} is taken; choose others in ferrule.dev/port and ferrule.dev/status-port"
        ));
    }
    spec.all().try_for_each(|it| {
        fault(spec, wishes, it).map_or(Ok(()), |why| {
            Err(format!("the container `{}` {why}", ferrule_engine::text::visible(&it.name)))
        })
    })
}

const READS_SIDECAR: &str = "the agent could read the sidecar's memory and files";

fn fault(spec: &Spec, wishes: &Wishes, container: &Container) -> Option<String> {
    if container.volume_mounts.iter().any(|mount| is_own_volume(&mount["name"])) {
        return Some("mounts a volume that is the sidecar's; remove the mount".into());
    }
    let volumes: Vec<&Value> = spec
        .volumes
        .iter()
        .filter(|volume| {
            container.volume_mounts.iter().any(|mount| mount["name"] == volume["name"])
        })
        .collect();
    let projected: Vec<&Value> =
        volumes.iter().flat_map(|volume| items(&volume["projected"]["sources"])).collect();
    if projected.iter().any(|source| source["serviceAccountToken"]["audience"] == AUDIENCE) {
        return Some(format!(
            "mounts a token for the audience `{AUDIENCE}`, which is the sidecar's key; remove it"
        ));
    }
    if wishes.stdio_servers.contains(&container.name) {
        return None;
    }
    let mut secrets = (volumes.iter().map(|volume| &volume["secret"]["secretName"]))
        .chain(projected.iter().map(|source| &source["secret"]["name"]))
        .chain(items(container.get("envFrom")).map(|source| &source["secretRef"]["name"]))
        .chain(container.env.iter().map(|variable| &variable["valueFrom"]["secretKeyRef"]["name"]))
        .filter_map(Value::as_str);
    if let Some(secret) = secrets.find(|secret| wishes.secrets.iter().any(|own| own == secret)) {
        return Some(format!(
            "uses the Secret `{secret}`, which is for the sidecar alone; remove it there"
        ));
    }
    if container.get("securityContext")["privileged"] == true {
        return Some("is privileged, and so could get round the sidecar; remove that".into());
    }
    egress::loophole(spec, container)
        .filter(|_| wishes.locks_egress)
        .map(|mend| format!("could get round the egress lock; {mend}"))
}

pub(super) fn warnings(
    spec: &Spec,
    wishes: &Wishes,
    settings: &Settings,
) -> impl Iterator<Item = String> {
    let all = [
        (
            wishes.servers.is_empty() && wishes.stdio_servers.is_empty(),
            "the sidecar has no MCP server; see ferrule.dev/servers and ferrule.dev/stdio-servers",
        ),
        (
            spec.grace_seconds() < SHORTEST_GOOD_GRACE,
            "a grace period under 10 s may end the sidecar before control has all its journal",
        ),
        (
            settings.plain_sidecar && spec.runs_to_an_end(),
            "a plain sidecar does not end by itself, so this pod will not complete",
        ),
    ];
    all.into_iter().filter(|(applies, _)| *applies).map(|(_, warning)| warning.into())
}
