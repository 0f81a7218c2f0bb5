//! Reading files that may be too large to hold whole.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use encoding_rs_io::DecodeReaderBytesBuilder;
use ferrule_engine::{
    document::{Encoding, plain_json},
    history::Past,
};

use crate::remote::Outcome;

const MAX_LINE_BYTES: u64 = 64 << 20;

/// UTF-8 as it is, without a byte-order mark; UTF-16 becomes UTF-8.
pub(crate) fn as_utf8(source: impl Read) -> io::Result<impl Read> {
    let mut source = BufReader::new(source);
    let encoding = match Encoding::of(source.fill_buf()?) {
        Encoding::Utf8 => None,
        Encoding::Utf16Le => Some(encoding_rs::UTF_16LE),
        Encoding::Utf16Be => Some(encoding_rs::UTF_16BE),
    };
    Ok(DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(source))
}

/// Each call in a file of JSON Lines, or in `-`, with its line's number and text. Blank lines,
/// comments and records of other things are passed over.
pub(crate) fn for_each_call(
    path: &Path,
    mut take: impl FnMut(u64, &str, Past<'_>) -> Outcome,
) -> Outcome {
    let (name, mut bytes) = (path.display(), Vec::new());
    let source = match path.to_str() {
        Some("-") => Ok(Box::new(io::stdin()) as Box<dyn Read>),
        _ => File::open(path).map(|file| Box::new(file) as _),
    };
    let mut input = BufReader::with_capacity(
        1 << 16,
        source.and_then(as_utf8).map_err(|error| format!("cannot read {name}: {error}"))?,
    );
    for number in 1.. {
        let bad = |why: &dyn std::fmt::Display| format!("{name}, line {number}: {why}");
        bytes.clear();
        match (&mut input)
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', &mut bytes)
            .map_err(|error| bad(&error))? as u64
        {
            0 => break,
            MAX_LINE_BYTES => {
                return Err(
                    bad(&format!("it is over the limit of {} MiB", MAX_LINE_BYTES >> 20)).into()
                );
            }
            _ => {}
        }
        if let Ok(line) = str::from_utf8(&bytes)
            && let Ok(call) = Past::read(line, None)
        {
            call.map_or(Ok(()), |call| take(number, line, call))?;
            continue;
        }
        let text = String::from_utf8_lossy(&bytes);
        let line = plain_json(text.trim_start_matches('\u{feff}'));
        if line.trim().is_empty() || line.trim_start().starts_with('#') {
            continue;
        }
        if str::from_utf8(&bytes).is_err() && line.contains(char::REPLACEMENT_CHARACTER) {
            return Err(bad(&"this text is not UTF-8; save the file as UTF-8").into());
        }
        Past::read(&line, None)
            .map_err(|why| bad(&why))?
            .map_or(Ok(()), |call| take(number, &line, call))?;
    }
    Ok(())
}
