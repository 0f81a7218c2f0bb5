//! The sidecar and its volumes, and what the pod's own containers get.

use serde_json::{Value, json};

use super::{AUDIENCE, Settings, pod::Container, wishes::Wishes};

pub(super) const SIDECAR: &str = "ferrule-proxy";
pub(super) const COPIER: &str = "ferrule-bridge";
/// One that no usual image has, since the egress lock goes by it.
pub(super) const USER: u64 = 61737;

const ROOT: &str = "/run/ferrule";
const BRIDGE: &str = "/run/ferrule/bin/ferrule-proxy";
const BRIDGE_WORDS: usize = 5;
const JOURNAL_MIB: u32 = 256;
/// What the proxy may take to end its servers' calls, before it hands its journal over.
const CLOSING_SECONDS: u64 = 3;

pub(super) fn is_own_volume(name: &Value) -> bool {
    let role = name.as_str().and_then(|name| name.strip_prefix("ferrule-")).unwrap_or_default();
    ["journal", "identity", "bin"].contains(&role)
        || role.split_once('-').is_some_and(|(kind, place)| {
            ["socket", "secret"].contains(&kind) && place.parse::<u8>().is_ok()
        })
}

fn mount(role: &str, folder: &str, is_read_only: bool) -> Value {
    json!({"name": format!("ferrule-{role}"), "mountPath": format!("{ROOT}/{folder}"), "readOnly": is_read_only})
}

fn socket_mount(place: usize, server: &str) -> Value {
    mount(&format!("socket-{place}"), &format!("sockets/{server}"), false)
}

fn socket(server: &str) -> String {
    format!("{ROOT}/sockets/{server}/socket")
}

fn variable(name: &str, value: &str) -> Value {
    json!({"name": name, "value": value})
}

fn restricted() -> Value {
    json!({
        "runAsNonRoot": true, "runAsUser": USER, "runAsGroup": USER, "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"]}, "seccompProfile": {"type": "RuntimeDefault"},
    })
}

pub(super) fn sidecar(
    wishes: &Wishes,
    settings: &Settings,
    ca: Option<&str>,
    grace_seconds: u64,
) -> Container {
    let flags = [
        ("control", Some(settings.sidecar_control_url.clone())),
        ("agent", Some(wishes.agent.clone())),
        ("tenant", wishes.tenant.clone()),
        ("service-account-token", Some(format!("{ROOT}/identity/token"))),
        (
            "servers",
            (wishes.servers.len() + wishes.stdio_servers.len() > 0)
                .then(|| "env:FERRULE_SERVERS".into()),
        ),
        // Calls come only from within the pod. The kubelet and Prometheus come from outside it.
        ("listen", Some(format!("127.0.0.1:{}", wishes.port))),
        ("status-listen", Some(format!("$(FERRULE_POD_IP):{}", wishes.status_port))),
        ("journal-size", Some(format!("{JOURNAL_MIB}MiB"))),
        (
            "flush-for",
            Some(grace_seconds.saturating_sub(CLOSING_SECONDS).clamp(1, 3600).to_string()),
        ),
    ];
    let probe = |path: &str, period: u32, failures: u32| json!({"httpGet": {"path": path, "port": wishes.status_port}, "periodSeconds": period, "timeoutSeconds": 3, "failureThreshold": failures});
    let mut sidecar = Container::new(
        SIDECAR,
        ["ferrule-proxy"],
        json!({
            "image": settings.sidecar_image,
            "args": flags.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value?))).collect::<Value>(),
            "ports": [{"name": "ferrule-status", "containerPort": wishes.status_port}],
            "startupProbe": probe("/ready", 1, 300),
            "livenessProbe": probe("/health", 10, 6),
            "resources": settings.sidecar_resources,
            "securityContext": restricted(),
        }),
    );
    sidecar.rest.extend((!wishes.secrets.is_empty()).then(|| {
        (
            "envFrom".into(),
            wishes.secrets.iter().map(|name| json!({"secretRef": {"name": name}})).collect(),
        )
    }));
    sidecar.env = vec![
        variable("FERRULE_HOME", &format!("{ROOT}/journal/home")),
        variable("FERRULE_LOG_FORMAT", "json"),
        json!({"name": "FERRULE_POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}),
    ];
    // Not from annotations, which anyone who may patch the pod could turn against its secrets.
    // The kubelet reads `$$` as `$`.
    sidecar.env.push(variable("FERRULE_SERVERS", &servers_file(wishes).replace('$', "$$")));
    sidecar.env.extend(ca.into_iter().flat_map(|ca| {
        [variable("FERRULE_CA", ca), variable("FERRULE_CA_FILE", "env:FERRULE_CA")]
    }));
    sidecar.env.extend(
        settings
            .sidecar_otlp_endpoint
            .as_deref()
            .map(|url| variable("OTEL_EXPORTER_OTLP_ENDPOINT", url)),
    );
    sidecar.volume_mounts =
        vec![mount("journal", "journal", false), mount("identity", "identity", true)];
    sidecar.volume_mounts.extend(
        wishes.stdio_servers.iter().enumerate().map(|(place, server)| socket_mount(place, server)),
    );
    sidecar.volume_mounts.extend(
        wishes.secrets.iter().enumerate().map(|(place, name)| {
            mount(&format!("secret-{place}"), &format!("secrets/{name}"), true)
        }),
    );
    sidecar
}

pub(super) fn copier(settings: &Settings) -> Container {
    let rest = json!({"image": settings.sidecar_image, "resources": settings.sidecar_resources, "securityContext": restricted()});
    Container {
        volume_mounts: vec![mount("bin", "bin", false)],
        ..Container::new(COPIER, ["ferrule-proxy", "bridge", "--copy-to", BRIDGE], rest)
    }
}

/// Each server has a volume of its own, so that none reaches another.
pub(super) fn bridge(server: &mut Container, place: usize) {
    let words: [&str; BRIDGE_WORDS] = [BRIDGE, "bridge", "--socket", &socket(&server.name), "--"];
    server.command.splice(..0, words.map(String::from));
    server.volume_mounts.extend([mount("bin", "bin", true), socket_mount(place, &server.name)]);
}

pub(super) fn unbridge(server: &mut Container) {
    if server.command.len() > BRIDGE_WORDS
        && server.command.first().is_some_and(|program| program == BRIDGE)
    {
        server.command.drain(..BRIDGE_WORDS);
        server.volume_mounts.retain(|mount| !is_own_volume(&mount["name"]));
    }
}

/// First, so that the container's own variables can refer to them.
pub(super) fn point_at_sidecar(agent: &mut Container, wishes: &Wishes) {
    let url = format!("http://127.0.0.1:{}", wishes.port);
    let mut own =
        vec![variable("FERRULE_URL", &url), variable("FERRULE_MCP_URL", &format!("{url}/mcp"))];
    if wishes.routes_models {
        own.extend([
            variable("ANTHROPIC_BASE_URL", &url),
            variable("OPENAI_BASE_URL", &format!("{url}/v1")),
        ]);
        // The providers' clients do not start without one.
        own.extend(
            ["ANTHROPIC_API_KEY", "OPENAI_API_KEY"].map(|name| variable(name, "held-by-ferrule")),
        );
    }
    agent.env.retain(|given| !own.iter().any(|own| own["name"] == given["name"]));
    agent.env.splice(..0, own);
}

pub(super) fn volumes(wishes: &Wishes) -> Vec<Value> {
    let token = json!({"serviceAccountToken": {"audience": AUDIENCE, "expirationSeconds": 3600, "path": "token"}});
    let mut volumes = vec![
        // No size limit, since passing one would evict the pod and lose what control does not have yet.
        json!({"name": "ferrule-journal", "emptyDir": {}}),
        json!({"name": "ferrule-identity", "projected": {"sources": [token]}}),
    ];
    volumes.extend(
        (!wishes.stdio_servers.is_empty()).then(|| json!({"name": "ferrule-bin", "emptyDir": {}})),
    );
    volumes.extend(
        (0..wishes.stdio_servers.len())
            .map(|place| json!({"name": format!("ferrule-socket-{place}"), "emptyDir": {}})),
    );
    volumes.extend(wishes.secrets.iter().enumerate().map(|(place, name)| json!({"name": format!("ferrule-secret-{place}"), "secret": {"secretName": name}})));
    volumes
}

fn servers_file(wishes: &Wishes) -> String {
    let mut servers = wishes.servers.clone();
    servers.extend(
        wishes
            .stdio_servers
            .iter()
            .map(|server| (server.clone(), json!({"socket": socket(server)}))),
    );
    json!({"servers": servers}).to_string()
}
