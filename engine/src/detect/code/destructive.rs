//! Commands that wreck the machine rather than a project.

use super::Hit;
use super::patterns::{DELETE, DISK, FORK_BOMB, SYSTEM};
use crate::detect::shell::{Command, Role, has_flag, operands};

pub(super) fn judge(command: &Command, in_vital_folder: bool) -> Option<Hit> {
    let args = command.args;
    let vital = |path: &str| {
        is_vital(path) || (in_vital_folder && matches!(path, "*" | "." | "./" | "./*"))
    };
    let paths = || operands(args, "");
    let has = |flag: &str| args.iter().any(|word| word.text.eq_ignore_ascii_case(flag));
    let hit = match command.name {
        "rm" => {
            let piped = command.known_input().filter(|_| !command.prefix.is_empty());
            let recursive = has_flag(args, "rR", "recursive");
            (paths().any(is_system_file) || (recursive && paths().chain(piped).any(vital)))
                .then_some(DELETE)
        }
        "rd" | "rmdir" | "del" | "Remove-Item" => {
            ((has("/s") || has("-recurse")) && paths().any(is_vital)).then_some(DELETE)
        }
        "find" => {
            let removes = has("-delete") || has("rm") || has("shred");
            let filters =
                ["-name", "-iname", "-path", "-regex", "-mtime", "-mmin", "-empty", "-user"];
            (removes && paths().next().is_some_and(is_vital) && !filters.into_iter().any(has))
                .then_some(DELETE)
        }
        "mv" => paths().zip(paths().skip(1)).any(|(from, _)| is_vital(from)).then_some(DELETE),
        "rsync" => (has("--delete") && paths().last().is_some_and(is_vital)).then_some(DELETE),
        "chmod" | "chown" | "chgrp" => {
            let recursive = has_flag(args, "R", "recursive");
            let opens = |path| {
                is_system_file(path)
                    || (recursive && is_vital(path) && !path.starts_with(['~', '$']))
            };
            paths().skip(1).any(opens).then_some(SYSTEM)
        }
        "dd" => paths().filter_map(|word| word.strip_prefix("of=")).find_map(overwritten),
        "tee" | "shred" | "truncate" | "wipefs" | "blkdiscard" | "mke2fs" | "mkswap" => {
            paths().find_map(overwritten)
        }
        "cp" => paths().last().and_then(overwritten),
        "sgdisk" | "parted" => ((has("--zap-all") || has("-Z") || has("mklabel"))
            && paths().any(is_disk))
        .then_some(DISK),
        "diskutil" => (has("eraseDisk") || has("zeroDisk")).then_some(DISK),
        "format" => paths().next().is_some_and(is_drive).then_some(DISK),
        "kill" => {
            (args.len() > 1 && args.last().is_some_and(|word| word.text == "-1")).then_some(SYSTEM)
        }
        name if name.starts_with("mkfs") => paths().any(is_disk).then_some(DISK),
        name => {
            let feeds_itself = matches!(command.upstream, [only] if only.text == name);
            (feeds_itself && command.background && args.is_empty()).then_some(FORK_BOMB)
        }
    };
    hit.or_else(|| command.redirected(Role::Write).find_map(overwritten))
}

fn overwritten(path: &str) -> Option<Hit> {
    if is_disk(path) { Some(DISK) } else { is_system_file(path).then_some(SYSTEM) }
}

fn is_disk(path: &str) -> bool {
    let kinds =
        ["sd", "hd", "vd", "xvd", "nvme", "mmcblk", "disk", "rdisk", "mapper/", "md", "mem"];
    path.strip_prefix("/dev/").is_some_and(|name| kinds.iter().any(|kind| name.starts_with(kind)))
}

fn is_system_file(path: &str) -> bool {
    matches!(path, "/etc/passwd" | "/etc/shadow" | "/etc/sudoers" | "/proc/sysrq-trigger")
}

fn is_drive(path: &str) -> bool {
    matches!(path.as_bytes(), [letter, b':'] if letter.is_ascii_alphabetic())
}

/// The root, a home folder or a system folder, or everything in one.
pub(super) fn is_vital(path: &str) -> bool {
    let mut names = path.split(['/', '\\']);
    let mut parts = match names.next().unwrap_or_default() {
        "" if !path.is_empty() => vec![],
        "$HOME" | "${HOME}" | "~" | "~root" | "%USERPROFILE%" | "$env:USERPROFILE" => {
            vec!["home", "user"]
        }
        drive if is_drive(drive) => vec![],
        // The lexer takes the backslash of `C:\Windows` for an escape.
        start => return matches!(start.get(1..), Some(":Windows" | ":Users" | ":*")),
    };
    for name in names {
        match name {
            "" | "." => {}
            ".." => drop(parts.pop()),
            _ => parts.push(name),
        }
    }
    parts.pop_if(|last| matches!(*last, "*" | ".*" | "**"));
    matches!(
        parts.as_slice(),
        [] | ["bin"
            | "boot"
            | "dev"
            | "etc"
            | "home"
            | "lib"
            | "lib64"
            | "opt"
            | "proc"
            | "root"
            | "sbin"
            | "srv"
            | "sys"
            | "usr"
            | "var"
            | "Applications"
            | "Library"
            | "System"
            | "Users"
            | "Windows"]
            | ["home" | "Users", _]
            | ["home" | "Users", _, ".ssh" | ".gnupg" | "Documents"]
            | ["root", ".ssh"]
            | ["usr", "bin" | "sbin" | "lib" | "local" | "share"]
            | ["var", "lib" | "log"]
            | ["Windows", "System32"]
    )
}
