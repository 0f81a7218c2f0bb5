//! Passwords in URLs and connection strings, and e-mail addresses.

use super::{Kind, Scan, assigned::is_stand_in, is_word};

const LONGEST_AUTHORITY: usize = 1536;
/// Endings that make `logo@2x.png` a file.
const FILE_TYPES: &[&[u8]] =
    &[b"png", b"jpg", b"jpeg", b"gif", b"svg", b"webp", b"js", b"css", b"service"];

impl Scan<'_> {
    /// Looks at the `://` at `at`. Only the password is secret: the host says where data goes.
    pub(super) fn url_password(&mut self, at: usize) {
        let start = at + 3;
        let within = |b: u8| b > b' ' && !matches!(b, b'/' | b'"' | b'\'' | b'`' | b'\\');
        let authority = self.slice(start..self.forward(start, LONGEST_AUTHORITY, within));
        let Some(end) = memchr::memrchr(b'@', authority).map(|sign| start + sign) else { return };
        let colon = self.forward(start, end - start, |b| !matches!(b, b':' | b'?' | b'#' | b','));
        let password = self.slice(colon + 1..end);
        // In `host:80?to=a@b` the colon starts a port.
        let digits = password.iter().take_while(|b| b.is_ascii_digit()).count();
        let is_port = digits > 0 && matches!(password.get(digits), Some(b'?' | b'#' | b','));
        if self.byte(colon) == b':' && !is_port && !is_stand_in(password) {
            self.report(Kind::UrlPassword, colon + 1..end);
        }
    }

    /// Looks at the `@` at `at`.
    pub(super) fn email(&mut self, at: usize) {
        let mut start = self.backward(at, 64, |b| is_word(b) || matches!(b, b'.' | b'+' | b'%'));
        if self.byte_before(start) == b'\\' && self.starts_word(start + 1) {
            start += 1;
        }
        // A diff adds a decorator as `+@pytest.fixture`.
        start = self.forward(start, 64, |b| matches!(b, b'.' | b'+' | b'-'));
        if start >= at {
            return;
        }
        let end =
            self.forward(at + 1, 253, |b| b.is_ascii_alphanumeric() || b == b'.' || b == b'-');
        let end = self.backward(end, 253, |b| b == b'.' || b == b'-');
        let last_label = self.backward(end, 24, |b| b.is_ascii_alphabetic());
        let ending = self.slice(last_label..end);
        let is_domain =
            ending.len() >= 2 && last_label > at + 2 && self.byte_before(last_label) == b'.';
        if !is_domain {
            return;
        }
        // `user:password@host`, `scheme://user@host` and `git@host:path` name a host.
        let before = self.slice(
            0..self.backward(start, 256, |b| b > b' ' && !matches!(b, b'/' | b'?' | b'"' | b',')),
        );
        let is_login = before.ends_with(b"://") || self.slice(start..at) == b"git";
        if !is_login && !FILE_TYPES.contains(&ending) && self.byte(end) != b'(' {
            self.report(Kind::Email, start..end);
        }
    }
}
