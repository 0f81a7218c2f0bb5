//! As much of a kubelet as it takes to run a pod's containers as local processes. Each has its
//! mounts in a namespace of its own, and exactly its command and variables.

use std::{fs, path::Path, process::Command};

use serde_json::Value;

use crate::support::{Home, text};

const MOUNT: &str = r#"mount -t tmpfs none /run; while [ "$1" != -- ]; do mkdir -p "$2"; mount --bind "$1" "$2"; shift 2; done; shift; exec "$@""#;

pub(super) struct Kubelet {
    pub(super) pod: Value,
    pub(super) node: Home,
    /// The keys and values of every Secret.
    secret: Vec<(&'static str, String)>,
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

impl Kubelet {
    pub(super) fn admit(pod: Value, token: &str, secret: Vec<(&'static str, String)>) -> Self {
        let node = Home::new();
        for volume in each(&pod["spec"]["volumes"]) {
            let write = |file: &str, content: &str| {
                node.write(&format!("{}/{file}", text(&volume["name"])), content)
            };
            fs::create_dir(node.path(&text(&volume["name"]))).unwrap();
            for source in each(&volume["projected"]["sources"]) {
                source["serviceAccountToken"]["path"].as_str().map(|file| write(file, token));
            }
        }
        Self { pod, node, secret }
    }

    pub(super) fn container(&self, name: &str) -> Command {
        let spec = &self.pod["spec"];
        let container = each(&spec["initContainers"])
            .chain(each(&spec["containers"]))
            .find(|it| it["name"] == name)
            .unwrap();
        // The images have their programs on PATH.
        let built = Path::new(env!("CARGO_BIN_EXE_ferrule")).parent().unwrap();
        let mut variables = vec![("PATH".to_owned(), format!("{}:/usr/bin:/bin", built.display()))];
        variables.extend(
            each(&container["envFrom"])
                .flat_map(|_| &self.secret)
                .map(|(key, value)| (key.to_string(), value.clone())),
        );
        for variable in each(&container["env"]) {
            let is_pod_ip = variable["valueFrom"]["fieldRef"]["fieldPath"] == "status.podIP";
            variables.push((
                text(&variable["name"]),
                if is_pod_ip {
                    "127.0.0.1".into()
                } else {
                    text(&variable["value"]).replace("$$", "$")
                },
            ));
        }
        let expand = |word: &Value| {
            variables
                .iter()
                .fold(text(word), |word, (name, value)| word.replace(&format!("$({name})"), value))
        };
        let mut command = Command::new("/usr/bin/unshare");
        command.env_clear().envs(variables.clone()).args([
            "--map-root-user",
            "--mount",
            "sh",
            "-ec",
            MOUNT,
            "sh",
        ]);
        for mount in each(&container["volumeMounts"]) {
            command.arg(self.node.path(&text(&mount["name"]))).arg(text(&mount["mountPath"]));
        }
        command
            .arg("--")
            .args(each(&container["command"]).chain(each(&container["args"])).map(expand));
        command
    }
}
