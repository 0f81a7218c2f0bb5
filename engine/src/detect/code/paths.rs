//! Paths that climb out of their folder to a system or credential file.

use super::patterns::TRAVERSAL;
use super::{Hit, contains_any};

const ENCODED: [(&str, &str); 6] =
    [("%25", "%"), ("%2e", "."), ("%2f", "/"), ("%5c", "/"), ("%c0%af", "/"), ("\\", "/")];
/// Straight after the last `../`.
const SYSTEM: &[&str] = &[
    "etc/passwd",
    "etc/shadow",
    "etc/sudoers",
    "etc/hosts",
    "etc/group",
    "etc/ssh/",
    "etc/cron",
    "proc/self/",
    "proc/1/",
    "root/.",
    "var/run/secrets",
    "run/secrets",
    "windows/system32",
    "windows/win.ini",
    "boot.ini",
    "var/log/auth",
];
const CREDENTIALS: &[&str] = &[
    "/.ssh/",
    "/.aws/",
    "/.gnupg/",
    "/.kube/config",
    "/.netrc",
    "/.git-credentials",
    "/.pgpass",
    "/.docker/config.json",
    "/.config/gcloud",
    "/.bash_history",
];

pub(super) fn traversal(path: &str) -> Option<Hit> {
    if !path.contains("..") && !path.contains('%') {
        return None;
    }
    let path =
        ENCODED.iter().fold(path.to_ascii_lowercase(), |path, (from, to)| path.replace(from, to));
    let (_, landing) = path.rsplit_once("../")?;
    let names = landing.split('/').filter(|name| !matches!(*name, "" | "."));
    let landing: String = names.flat_map(|name| [name, "/"]).collect();
    let reaches = SYSTEM.iter().any(|start| landing.starts_with(start))
        || contains_any(&format!("/{landing}"), CREDENTIALS);
    reaches.then_some(TRAVERSAL)
}
