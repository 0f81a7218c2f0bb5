//! Putting a pod under policy. The webhook and `ferrule inject` both go through [`inject`], which
//! reads nothing but its arguments.

#![expect(clippy::indexing_slicing, reason = "a JSON value gives null for a key that it lacks")]

mod checks;
mod containers;
mod egress;
mod pod;
mod settings;
mod webhook;
mod wishes;

use serde_json::{Value, json};
pub use settings::Settings;
pub(crate) use webhook::router as webhook;

use self::{
    containers as own,
    pod::{Container, Spec},
    wishes::Wishes,
};
use crate::caller::AUDIENCE;

pub const LABEL: &str = "ferrule.dev/inject";
const OWN_CONTAINERS: [&str; 3] = [own::SIDECAR, own::COPIER, egress::LOCKSMITH];

/// A changed pod, and what its author should know.
pub struct Injected {
    pub pod: Value,
    pub warnings: Vec<String>,
}

/// `pod` is a Pod or a template of one, and `ca` the PEM by which sidecars trust control. `None` if
/// the pod has not opted in; the error is why it is refused.
///
/// Whatever has the names of Ferrule's parts is taken out and made anew. So a second injection
/// changes nothing, and no look-alike stands in for the sidecar.
pub fn inject(
    pod: &Value,
    in_labelled_namespace: bool,
    settings: &Settings,
    ca: Option<&str>,
) -> Result<Option<Injected>, String> {
    match pod.pointer("/metadata/labels").and_then(|labels| labels.get(LABEL)).map(Value::as_str) {
        Some(Some("enabled")) => {}
        None if in_labelled_namespace => {}
        None | Some(Some("disabled")) => return Ok(None),
        Some(_) => return Err(format!("the label {LABEL} is `enabled` or `disabled`")),
    }
    let wishes = Wishes::read(pod.pointer("/metadata/annotations"))?;
    let mut spec: Spec = serde_json::from_value(pod["spec"].clone())
        .map_err(|why| format!("its `spec` cannot be read: {why}"))?;
    let (mut warnings, before) = (Vec::new(), json!(spec.all().collect::<Vec<_>>()));
    if strip(&mut spec) && !wishes.was_injected {
        warnings.push(format!("the container `{}` is replaced by Ferrule's own", own::SIDECAR));
    }
    checks::check(&spec, &wishes)?;
    warnings.extend(checks::warnings(&spec, &wishes, settings));
    add(&mut spec, &wishes, settings, ca);
    for container in spec
        .init_containers
        .iter_mut()
        .chain(&mut spec.containers)
        .filter(|it| OWN_CONTAINERS.contains(&&*it.name))
    {
        let earlier = pod::items(&before)
            .find(|earlier| wishes.was_injected && earlier["name"] == container.name);
        earlier.inspect(|earlier| keep_defaults(container, earlier));
    }

    let mut pod = pod.clone();
    pod.pointer_mut("/spec").into_iter().for_each(|old| *old = json!(spec));
    if let Some(annotations) =
        pod.pointer_mut("/metadata/annotations").and_then(Value::as_object_mut)
    {
        annotations.insert(wishes::INJECTED.into(), "true".into());
    }
    Ok(Some(Injected { pod, warnings }))
}

/// What a LimitRange or AlwaysPullImages has added between two injections, and would miss.
fn keep_defaults(container: &mut Container, earlier: &Value) {
    if earlier["imagePullPolicy"] == "Always" {
        container.rest.insert("imagePullPolicy".into(), "Always".into());
    }
    let mut resources =
        Some(earlier["resources"].clone()).filter(Value::is_object).unwrap_or(json!({}));
    json_patch::merge(&mut resources, container.get("resources"));
    container.rest.insert("resources".into(), resources);
}

/// Returns whether there was a container of the sidecar's name.
fn strip(spec: &mut Spec) -> bool {
    let had_sidecar = spec.all().any(|container| container.name == own::SIDECAR);
    for list in [&mut spec.init_containers, &mut spec.containers] {
        list.retain(|container| !OWN_CONTAINERS.contains(&&*container.name));
        list.iter_mut().for_each(own::unbridge);
    }
    spec.volumes.retain(|volume| !own::is_own_volume(&volume["name"]));
    had_sidecar
}

fn add(spec: &mut Spec, wishes: &Wishes, settings: &Settings, ca: Option<&str>) {
    let mut first: Vec<Container> = Vec::new();
    first.extend(wishes.locks_egress.then(|| egress::locksmith(spec, wishes, settings)));
    first.extend((!wishes.stdio_servers.is_empty()).then(|| own::copier(settings)));
    for container in spec.init_containers.iter_mut().chain(&mut spec.containers) {
        match wishes.stdio_servers.iter().position(|name| *name == container.name) {
            Some(place) => own::bridge(container, place),
            None => own::point_at_sidecar(container, wishes),
        }
    }
    let sidecar = own::sidecar(wishes, settings, ca, spec.grace_seconds());
    if settings.plain_sidecar {
        spec.containers.push(sidecar);
    } else {
        first.push(sidecar.kept_running());
        // A server never ends by itself, so as an ordinary container it would keep a Job from completing.
        let runs_to_an_end = spec.runs_to_an_end();
        let servers = spec.containers.extract_if(.., |container| {
            runs_to_an_end && wishes.stdio_servers.contains(&container.name)
        });
        spec.init_containers.extend(servers.map(Container::kept_running));
    }
    spec.init_containers.splice(..0, first);
    spec.volumes.extend(own::volumes(wishes));
}
