//! Reads where a URL, or anything else that names a host, would send data. Nothing is resolved.

mod bare;
mod host;
mod target;
#[cfg(test)]
mod tests;
mod text;
mod top_level;

pub use host::Host;
pub(crate) use target::is_local_file;
pub use target::of;
pub(crate) use text::in_text;
