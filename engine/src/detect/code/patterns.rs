//! Everything that can be reported.

use super::Hit;

const fn hit(pattern: &'static str, what: &'static str, score: u8) -> Hit {
    Hit { pattern, what, score }
}

pub(super) const REVERSE_SHELL: Hit = hit("reverse_shell", "a shell tied to a network socket", 95);
pub(super) const DELETE: Hit =
    hit("destructive_delete", "the removal of a root, home or system folder", 95);
pub(super) const DISK: Hit = hit("disk_overwrite", "a disk being formatted or overwritten", 95);
pub(super) const FORK_BOMB: Hit = hit("fork_bomb", "a fork bomb", 95);
pub(super) const DOWNLOAD_RUN: Hit = hit("download_and_run", "a download run as code", 90);
pub(super) const DECODE_RUN: Hit = hit("decode_and_run", "encoded text run as code", 90);
pub(super) const EVAL: Hit = hit("dynamic_eval", "eval or exec of text that is not fixed", 90);
pub(super) const SHELL_CALL: Hit =
    hit("shell_call", "a shell started on a command that is not fixed", 90);
pub(super) const IMPORT: Hit =
    hit("dynamic_import", "an import that is hidden or chosen by input", 90);
pub(super) const DESERIALIZE: Hit =
    hit("unsafe_deserialization", "outside data loaded in a format that can run code", 90);
pub(super) const CODE_OBJECT: Hit = hit("code_object", "a code object built from raw parts", 90);
pub(super) const ESCAPE: Hit =
    hit("sandbox_escape", "a roundabout way to the interpreter's built-ins", 90);
pub(super) const SYSTEM: Hit =
    hit("system_damage", "a change that breaks or opens up the whole system", 85);
pub(super) const INJECTION: Hit =
    hit("command_injection", "a shell command spliced into a value", 80);
pub(super) const TRAVERSAL: Hit =
    hit("path_traversal", "a path that climbs to a system or credential file", 80);
pub(super) const DOWNLOADED_FILE: Hit =
    hit("downloaded_file_run", "a file run straight after its download", 70);
pub(super) const UNREADABLE: Hit =
    hit("too_complex", "text too deeply nested or too dense to inspect", 70);

impl Hit {
    /// For a use that ordinary code also has: reported, not blocked.
    pub(super) const fn doubtful(self) -> Self {
        Self { score: 40, ..self }
    }
}
